import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

import unrolled
from torchtv import models
from unrolled.storage import write_tensors

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("task", ["denoise", "deblur", "demosaic", "resample"])
def test_a_learned_net_is_rebuilt_from_its_file(task, tmp_path):
    net = unrolled.untrained(task, width=5, steps=2)
    unrolled.save(net, tmp_path / "net")
    state, again = torch.get_rng_state(), unrolled.load(tmp_path / "net")
    assert type(again) is type(net)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(again.state_dict(), net.state_dict(), rtol=0, atol=0)


def test_an_unrolled_net_loads_into_its_like(tmp_path):
    def make(steps, weight):
        return unrolled.Unrolled(models.denoising, steps, weight=weight)

    unrolled.save(make(3, 0.25), path := tmp_path / "net.safetensors")
    assert unrolled.load(path, make(3, 1.0)).schedule()["weight"].tolist() == [0.25] * 3
    with pytest.raises(ValueError, match="pass it as `into`"):
        unrolled.load(path)
    with pytest.raises(ValueError, match="does not fit"):
        unrolled.load(path, make(4, 1.0))


@pytest.mark.parametrize("name", ["best.json", "best.safetensors"])
def test_parameters_come_back_exactly(name, tmp_path):
    values = {"weight": torch.rand(3, 4), "μ": torch.tensor(1 / 3)}
    unrolled.save_parameters(values, tmp_path / name)
    again = unrolled.load_parameters((tmp_path / name).rename(tmp_path / "renamed"))
    torch.testing.assert_close(again, values, rtol=0, atol=0, check_dtype=False)


def test_files_of_format_1_still_open():
    assert unrolled.load_parameters(FIXTURES / "parameters-1.json") == {"weight": 0.125, "mu": 2}
    recorded = unrolled.load_parameters(FIXTURES / "parameters-1.safetensors")
    net = unrolled.load(FIXTURES / "weights-1.safetensors")
    torch.testing.assert_close(net(recorded["noisy"], sigma=0.1), recorded["result"])


def test_foreign_and_damaged_files_are_refused(tmp_path):
    whole, path = (FIXTURES / "weights-1.safetensors").read_bytes(), tmp_path / "file"
    torch.save({"weight": torch.ones(1)}, path)
    contents = {
        path.read_bytes(): "neither safetensors nor JSON",
        whole[: len(whole) - 9]: "damaged",
        b"": "damaged",
        safetensors.torch.save({"weight": torch.ones(1)}): "no format version",
        json.dumps({"kind": "weights", "version": 2}).encode(): "upgrade torchtv",
        (FIXTURES / "parameters-1.json").read_bytes(): "'parameters', not 'weights'",
    }
    for content, message in contents.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            unrolled.load(path)


def test_a_header_cannot_ask_for_a_huge_net(tmp_path):
    header = {"task": "denoise", "priors": [[1, 10**6, 10**9]]}
    write_tensors(tmp_path / "file", "weights", header, {"x": torch.ones(1)})
    with pytest.raises(ValueError, match="does not fit"):
        unrolled.load(tmp_path / "file")

import subprocess
import sys

import numpy as np
import pytest
import torch

import torchtv
import unrolled
from tests.short import cut_short
from torchtv import io, psf, simulate
from torchtv.cli import main
from torchtv.operators import Mosaic


@pytest.fixture
def files(tmp_path, monkeypatch, astronaut):
    monkeypatch.chdir(tmp_path)
    for name, clean in (("a", astronaut[0, :, :40, :40]), ("b é", astronaut[0, :, 20:, 30:])):
        io.write(f"clean/{name}.png", clean)
        io.write(f"noisy/{name}.png", (clean + 0.05 * torch.randn_like(clean)).clamp(0, 1))
    return tmp_path


def run(line):
    return main(line.split())


def assert_holds(path, expected):
    assert (io.read(path).data - expected.clamp(0, 1)).abs().max() < 0.51 / 255


def test_help_loads_no_torch():
    code = "import sys, unrolled.cli; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("known", ["--target clean", "--sigma 12.75"])
def test_tune_then_apply(files, known, monkeypatch):
    cut_short(monkeypatch, 8)
    assert run(f"tune denoise noisy {known} -o best.json") == 0
    best = unrolled.load_parameters("best.json")
    assert 0.01 < best["weight"] < 0.08
    assert run("apply best.json noisy -o out/") == 0
    assert_holds("out/a.png", torchtv.denoise(io.read("noisy/a.png").data, **best))


def test_train_then_apply(files):
    command = "train denoise clean -o net.safetensors --steps 2 --batch-size 1 --patch 32"
    assert run(f"{command} --from denoise --validation noisy") == 0
    assert {path.name for path in files.glob("net*")} == {"net.safetensors", "net.loss.png"}
    assert run(command) == 1  # it would replace the weights
    assert run("apply net.safetensors noisy/a.png -o out.png --sigma 12.75 --plot") == 0
    assert_holds(
        "out.png", unrolled.load("net.safetensors")(io.read("noisy/a.png").data, sigma=0.05)
    )


def test_train_on_noisy_images(files, capsys):
    command = "noisy -o net.safetensors --noisy --steps 2 --batch-size 1 --patch 32"
    assert run(f"train deblur {command}") == run(f"train denoise {command} --sigma 1 2") == 2
    assert run(f"train denoise {command}") == 0
    assert "validation best at step" in capsys.readouterr().out
    assert unrolled.load("net.safetensors").task == "denoise"


def test_apply_the_shipped_nets(files):
    image = io.read("clean/a.png").data
    assert run("apply deblur clean/a.png -o sharp.png --psf gaussian:1 --sigma 2.55") == 0
    assert_holds("sharp.png", unrolled.pretrained("deblur")(image, psf.gaussian(1), sigma=0.01))

    io.write("mosaic.png", mosaic := Mosaic("GRBG")(image))
    assert run("apply demosaic mosaic.png -o colour.png --pattern GRBG --json") == 0
    assert_holds("colour.png", unrolled.pretrained("demosaic")(mosaic, "GRBG"))

    positions, values = simulate.grid((40, 40)).flatten(0, 1) + 0.25, image[0].flatten()
    table = np.column_stack([positions, values])
    np.savetxt("samples.csv", table, delimiter=",", header="row,col,value", comments="")
    assert run("apply resample samples.csv -o map.png --shape 40 40") == 0
    assert_holds("map.png", unrolled.pretrained("resample")(values, positions, (40, 40)))


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("apply nothing noisy -o out/", 2, "neither a file nor"),
        ("apply deblur noisy -o out/", 2, "--psf"),
        ("apply clean/a.png noisy -o out/", 1, "neither safetensors nor JSON"),
        ("tune denoise noisy --target clean/a.png -o out", 1, "named like"),
        ("tune denoise noisy --weight 0 -o out", 2, "above 0"),
        ("train denoise nowhere -o out", 1, "holds no images"),
        ("train denoise clean -o out --from demosaic", 1, "not to denoise"),
    ],
)
def test_errors_are_one_line_and_write_nothing(files, capsys, line, status, message):
    assert run(line) == status
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not (files / "out").exists()

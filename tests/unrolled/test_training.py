import os
import signal
import socket
import subprocess
import sys

import pytest
import torch

import unrolled
from tests.unrolled import training_run
from tests.unrolled.training_run import run
from torchtv import io, models
from torchtv.operators import Blur, Mosaic, SplineSampling
from unrolled.degradations import Blurred, Mosaicked, Noisy, Scattered
from unrolled.training.examples import collate
from unrolled.training.muon import Muon

SCRIPT = training_run.__file__


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    killed = subprocess.run([sys.executable, SCRIPT, tmp_path, "4", "8"], timeout=300)
    assert killed.returncode == -signal.SIGKILL
    resumed, history, calls = run(tmp_path, 4)
    whole, expected, _ = run(tmp_path / "whole", 4)
    assert calls == 4
    assert history.losses == expected.losses
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_two_processes_equal_one_with_the_doubled_batch(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    group = os.environ | address | loopback | {"WORLD_SIZE": "2"}  # as torchrun sets them
    command = [sys.executable, SCRIPT, tmp_path, "2"]
    processes = [subprocess.Popen(command, env=group | {"RANK": rank}) for rank in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    expected = run(tmp_path / "one", 4)[0].state_dict()
    for rank in "01":
        shared = unrolled.load(tmp_path / f"{rank}.safetensors").state_dict()
        torch.testing.assert_close(shared, expected, rtol=0, atol=1e-5)


def test_another_runs_checkpoint_is_refused(tmp_path):
    run(tmp_path, 2, steps=2)
    with pytest.raises(ValueError, match="batch size 2, not 3"):
        run(tmp_path, 3, steps=2)


def test_workers_change_nothing_and_the_global_generator_is_left_alone(tmp_path):
    state = torch.get_rng_state()
    alone, helped = (run(tmp_path / str(n), 2, steps=3, workers=n)[1] for n in (0, 1))
    assert alone.losses == helped.losses
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "make",
    [
        lambda: unrolled.untrained("denoise", width=8, steps=2),
        lambda: unrolled.Unrolled(models.denoising, 4, weight=0.01),
    ],
)
def test_training_raises_the_validation_score(make, camera, tmp_path):
    making = [camera[0]], unrolled.patches(24), Noisy((0.1, 0.1))
    history = unrolled.train(
        make(),
        unrolled.Examples(*making),
        validation=unrolled.Examples(*making, seed=1),
        steps=40,
        batch_size=2,
        every=10,
        learning_rate=0.1,
        filter_rate=0.03,
    )
    assert [step for step, _ in history.validation] == [10, 20, 30, 40]
    assert history.validation[-1][1] > history.validation[0][1] + 1
    history.plot(tmp_path / "loss.png")
    assert io.read(tmp_path / "loss.png").data.std() > 0


def test_nan_stops_training_before_it_reaches_the_weights():
    def spoil(clean, shared):
        return unrolled.Example((clean,), torch.tensor(0.1), clean * torch.nan)

    net = unrolled.untrained("denoise", width=4, steps=1)
    with pytest.raises(ValueError, match="not finite at step 1"):
        unrolled.train(net, unrolled.Examples([torch.rand(1, 8, 8)], torch.clone, spoil), steps=2)
    assert all(parameter.isfinite().all() for parameter in net.parameters())


@pytest.mark.parametrize("number", range(8))
def test_examples_obey_their_tasks_models(astronaut, number):
    def batch(degradation):
        examples = unrolled.Examples(astronaut, unrolled.patches(56, vivid=0.5), degradation)
        return collate([examples[number, place] for place in range(2)])

    silent = (0.0, 0.0)
    (mosaic, pattern), _, target, _ = batch(Mosaicked(silent))
    torch.testing.assert_close(Mosaic(pattern)(target), mosaic)

    (blurred, kernels), _, target, _ = batch(Blurred(silent))
    inside = slice(kernels.shape[-1] // 2, -(kernels.shape[-1] // 2))
    torch.testing.assert_close(Blur(kernels, "valid")(target), blurred[..., inside, inside])
    torch.testing.assert_close(kernels.sum((-2, -1)), torch.ones(2, 1))

    (values, positions, shape), _, target, _ = batch(Scattered(silent, blurred=0))
    error = SplineSampling(positions, shape, "reflect", per_image=True)(target) - values
    assert error.abs().median() < 1e-4


def test_muon_follows_torchs_to_its_precision():
    ours, theirs = (torch.nn.Parameter(torch.zeros(6, 20)) for _ in range(2))
    reference = {"momentum": 0.9, "weight_decay": 0.02, "adjust_lr_fn": "match_rms_adamw"}
    optimisers = Muon([ours], 0.1), torch.optim.Muon([theirs], 0.1, **reference)
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(6, 20)
        for optimiser in optimisers:
            optimiser.step()
    assert (ours - theirs).norm() < 0.05 * theirs.norm()


def test_folders(tmp_path):
    with pytest.raises(ValueError, match="holds no images"):
        unrolled.read_folder(tmp_path)
    io.write(tmp_path / "deep" / "é b.PNG", torch.rand(3, 9, 9))
    io.write(tmp_path / "a.png", torch.rand(1, 8, 8))
    (tmp_path / "notes.txt").write_text("not an image")
    images = unrolled.read_folder(tmp_path)
    assert [image.shape for image in images] == [(1, 8, 8), (1, 9, 9)]
    with pytest.raises(ValueError, match=r"a\.png has shape"):
        unrolled.read_folder(tmp_path, 3)
    with pytest.raises(ValueError, match="smaller than the patch"):
        unrolled.patches(16)(images[0])


def test_vivid_colours_leave_grey_patches_grey():
    flat = torch.full((3, 8, 8), 0.5)
    assert (unrolled.patches(4, vivid=1.0)(flat) - 0.5).abs().max() > 0.01
    torch.testing.assert_close(unrolled.patches(4, vivid=1.0)(flat[:1]), flat[:1, :4, :4])


@pytest.mark.parametrize("kind", [Noisy, Mosaicked, Blurred, Scattered])
def test_sigma_is_a_range_that_may_begin_at_zero(kind):
    examples = unrolled.Examples([torch.rand(3, 32, 32)], unrolled.patches(32), kind((0, 0.1)))
    assert 0 < max(examples[batch, 0].sigma for batch in range(12)) <= 0.1
    for wrong in (0.1, (0.2, 0.1), (-0.1, 0.1)):
        with pytest.raises(ValueError, match="sigma must be a range"):
            kind(wrong)

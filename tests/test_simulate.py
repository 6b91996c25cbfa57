import pytest
import torch

from torchtv import simulate


def test_the_grid_is_row_then_column():
    assert simulate.grid((3, 5))[2, 4].tolist() == [2, 4]


@pytest.mark.parametrize("perturb", [simulate.coloured_noise, simulate.vibration])
def test_perturbations_have_their_amplitude_and_depend_on_the_seed_alone(perturb):
    before = torch.get_rng_state()
    field = perturb((300, 257), 0.5, 12)
    assert field.square().mean((0, 1)).sqrt().tolist() == pytest.approx([0.5, 0.5], rel=0.05)
    assert torch.equal(field, perturb((300, 257), 0.5, 12))
    assert not torch.equal(field, perturb((300, 257), 0.5, 12, seed=1))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("perturb", "leak"), [(simulate.coloured_noise, 1e-9), (simulate.vibration, 0.02)]
)
def test_no_vibration_is_quicker_than_the_period(perturb, leak):
    power = torch.fft.fft2(perturb((256, 256), 1, 10), dim=(0, 1)).abs().square()
    slow = torch.fft.fftfreq(256).abs() <= 0.1
    assert power[~(slow[:, None] & slow)].sum() < leak * power.sum()


@pytest.mark.parametrize("keywords", [{"amplitude": -1}, {"period": 1}, {"modes": 0}])
def test_bad_input_is_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        simulate.vibration((8, 8), **keywords)

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torchtv.functionals import (
    AbsoluteDistance,
    GroupNorm,
    HalfSquare,
    KullbackLeibler,
    LumaChromaNorm,
    NuclearNorm,
    SquaredDistance,
)


def number(value):
    return torch.full((1, 1, 1), value, dtype=torch.float64)


FIELD = (1, 3, 2, 1)
TARGET = torch.linspace(0, 1, 6, dtype=torch.float64).reshape(FIELD)
FUNCTIONALS = {
    "squared": SquaredDistance(TARGET, 2 * TARGET.flip(1)),
    "absolute": AbsoluteDistance(TARGET, 2 * TARGET.flip(1)),
    "poisson": KullbackLeibler(TARGET + 0.1),
    "tv": GroupNorm(number(0.7)),
    "separate": GroupNorm(number(0.7), over=()),
    "huber": GroupNorm(number(0.7), delta=number(1.5)),
    "lumachroma": LumaChromaNorm(number(0.7), number(1.4)),
    "rounded lumachroma": LumaChromaNorm(number(0.7), number(1.4), number(1.5)),
    "quadratic": HalfSquare(number(0.7)),
    "nuclear": NuclearNorm(number(0.7)),
}


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_a_minimiser_cannot_improve_on_the_prox(name):
    f, z, step = FUNCTIONALS[name], torch.randn(FIELD).double(), torch.tensor(0.6).double()

    def objective(u):
        u = torch.from_numpy(u).reshape(FIELD)
        return (step * f.value(u) + (u - z).square().sum() / 2).item()

    answer = f.prox(z, step).flatten().numpy()
    bounds = [(0, None)] * 6 if name == "poisson" else None
    for start in (answer, np.ones(6)):
        found = minimize(
            objective, start, method="Nelder-Mead", bounds=bounds, options={"maxfev": 400}
        )
        assert objective(answer) <= found.fun + 1e-12


@pytest.mark.parametrize("name", [name for name in FUNCTIONALS if name != "poisson"])
def test_the_conjugate_closes_the_fenchel_young_gap(name):
    f, z, step = FUNCTIONALS[name], torch.randn(FIELD).double(), torch.tensor(0.6).double()
    u, p = f.prox(z, step), f.conjugate_prox(z / step, 1 / step)
    torch.testing.assert_close(u + step * p, z)
    torch.testing.assert_close(f.value(u) + f.conjugate(p), (u * p).sum()[None])
    if f.curvature() is not None:
        torch.testing.assert_close(f.gradient(u), p)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_nuclear_clips_singular_values_with_exact_gradients(ndim, dtype):
    p = torch.randn(1, 3, ndim, 20, dtype=dtype) * torch.linspace(0, 1, 20)
    p[0, :, :, 1] = 2 * torch.eye(3, ndim)  # equal singular values
    left, values, right = torch.linalg.svd(p.movedim(-1, 1), full_matrices=False)
    expected = (left * values.clamp_max(0.7).unsqueeze(-2) @ right).movedim(1, -1)
    f, step = FUNCTIONALS["nuclear"], torch.ones(())
    torch.testing.assert_close(f.conjugate_prox(p, step), expected)
    assert torch.autograd.gradcheck(
        lambda p: f.conjugate_prox(p, step), p.requires_grad_(), fast_mode=True
    )

"""The checks that every operator must pass. `make(*tensors)` builds it from its own tensors."""

import copy
import pickle

import torch
from torch.autograd import gradcheck, gradgradcheck


def inner(a, b):
    return (a.conj() * b).real.sum()


def dense(operator, x):
    basis = torch.eye(x.numel(), dtype=x.dtype).reshape(-1, *x.shape)
    return torch.stack([operator(e).flatten() for e in basis], 1)


def check_algebra(operator, x, atol=1e-10):
    y = torch.randn_like(operator(x))
    close = {"atol": atol, "rtol": atol}
    torch.testing.assert_close(inner(y, operator(x)), inner(operator.H(y), x), **close)
    other = torch.randn_like(x)
    torch.testing.assert_close(operator(2 * x - other), 2 * operator(x) - operator(other), **close)
    torch.testing.assert_close(operator.H.H(x), operator(x))
    torch.testing.assert_close(operator.normal(x), operator.H(operator(x)), **close)
    matrix = dense(operator, x)
    assert operator.norm(x.shape) >= torch.linalg.matrix_norm(matrix, 2) * (1 - 1e-6)
    if (gram := operator.gram(x)) is not None:
        expected = gram.expand(y.shape).flatten().diag().to(matrix.dtype)
        torch.testing.assert_close(matrix @ matrix.mH, expected, **close)


def check_derivatives(make, x, *tensors, **tolerances):
    y = torch.randn_like(make(*tensors)(x))
    for function, first in ((lambda x, *t: make(*t)(x), x), (lambda y, *t: make(*t).H(y), y)):
        inputs = [t.detach().clone().requires_grad_() for t in (first, *tensors)]
        assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True, **tolerances)
        assert gradgradcheck(function, inputs, fast_mode=True, **tolerances)


def check_transforms(operator, x):
    stack = torch.stack([x, 2 * x.flip(-1)])
    expected = torch.stack([operator(member) for member in stack])
    torch.testing.assert_close(torch.func.vmap(operator)(stack), expected)
    torch.testing.assert_close(torch.func.jvp(operator, (x,), (stack[1],))[1], expected[1])
    gradient = torch.func.grad(lambda x: inner(expected[1], operator(x)))(x)
    torch.testing.assert_close(gradient, operator.H(expected[1]))


def check_module(operator, x):
    expected = operator(x)
    for twin in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        twin.load_state_dict(operator.state_dict())
        torch.testing.assert_close(twin(x), expected)
    on_meta = copy.deepcopy(operator).to("meta")
    assert on_meta.H(on_meta(x.to("meta"))).shape == x.shape


def check_compiles(operator, x):
    torch.compiler.reset()
    x = x.clone().requires_grad_()
    compiled = torch.compile(lambda x: operator.H(operator(x)), fullgraph=True, backend="aot_eager")
    results = [function(x) for function in (compiled, lambda x: operator.H(operator(x)))]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*[torch.autograd.grad(inner(r, r), x)[0] for r in results])

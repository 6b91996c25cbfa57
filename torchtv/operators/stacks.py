"""Several operators as one: the rows, or the columns, of a block matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtv.operators.base import Adjoint, Operator


class Vstack(Operator, batched=True):
    """x ↦ (A x, B x, …), joined along `dim`, which counts from the end.

    If the results differ in length on that axis, give those lengths as `sizes`.
    """

    def __init__(
        self, operators: Sequence[Operator], dim: int = -1, sizes: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        if not operators or not all(isinstance(part, Operator) for part in operators):
            raise TypeError(f"a stack takes a list of operators, not {operators!r}")
        if dim >= 0:
            raise ValueError(f"dim counts from the end, so it must be negative, not {dim}")
        self.parts, self.dim, self.sizes = nn.ModuleList(operators), dim, sizes and list(sizes)
        self.periodic = any(part.periodic for part in operators)

    @property
    def operators(self) -> list[Operator]:
        return [part for part in self.parts if isinstance(part, Operator)]

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        if adjoint:
            pieces = x.split(self._lengths(x.shape[self.dim]), self.dim)
            pulls = [part.adjoint(y) for part, y in zip(self.operators, pieces, strict=True)]
            return sum(pulls[1:], pulls[0])
        results = [part(x) for part in self.operators]
        found = [y.shape[self.dim] for y in results]
        if found != (self.sizes or found[:1] * len(found)):
            raise ValueError(f"this stack's parts have lengths {found}; give those as sizes")
        return torch.cat(results, self.dim)

    def _lengths(self, total: int) -> list[int]:
        lengths = list(self.sizes or [total // len(self.parts)] * len(self.parts))
        if sum(lengths) != total:
            raise ValueError(f"a length of {total} does not split into {lengths}; check sizes")
        return lengths

    def squared_norm(self, x: Tensor) -> Tensor:
        return torch.stack([part.squared_norm(x) for part in self.operators]).sum()

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        first, *others = [part.spectrum(x, grid) for part in self.operators]
        return sum(others, first)

    def __repr__(self) -> str:
        return f"Vstack({self.operators}, {self.extra_repr()})"


class Hstack(Adjoint, batched=True):
    """(x, z, …) ↦ A x + B z + …, for an input that is split along `dim` as `Vstack` joins it."""

    def __init__(
        self, operators: Sequence[Operator], dim: int = -1, sizes: Sequence[int] | None = None
    ) -> None:
        parts = Vstack(operators, dim, sizes)
        super().__init__(Vstack([part.H for part in parts.operators], dim, sizes))
        self._described = repr(parts).replace("Vstack", "Hstack", 1)

    def __repr__(self) -> str:
        return self._described

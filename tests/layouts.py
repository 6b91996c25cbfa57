"""Ways to hold a tensor in memory. All keep its shape, and all but "expanded" its values."""

import torch

LAYOUTS = {
    "contiguous": torch.clone,
    "transposed": lambda x: x.mT.contiguous().mT,
    "channels last": lambda x: x.movedim(-3, -1).contiguous().movedim(-1, -3) if x.ndim > 2 else x,
    "strided": lambda x: torch.stack([-x, x], -1)[..., 1],
    "expanded": lambda x: x[:1].expand_as(x),
    "conjugated": lambda x: x.conj().resolve_conj().conj(),
}

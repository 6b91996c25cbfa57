"""A net's loss on a batch, and its score on held-out examples."""

import inspect
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from unrolled.learned import Denoiser
from unrolled.training.examples import Example, Pair, Source, stacks

Loss = Callable[[Tensor, Tensor], Tensor]
"""From a batch of results and their targets to one number."""

_VALIDATION_BATCHES = 8
_ERROR_FLOOR = 1e-4  # 40 dB: patches that are easier than this stop gaining influence


def log_error(result: Tensor, target: Tensor) -> Tensor:
    return (_squares(result - target).flatten(1).mean(1) + _ERROR_FLOOR).log().mean()


def batches(examples: Source, numbers: range, places: range, workers: int) -> DataLoader:
    """Each batch as its `stacks`."""
    keys = ([(number, place) for place in places] for number in numbers)
    # With a generator of its own, the loader leaves the global one alone.
    return DataLoader(
        examples,
        batch_sampler=keys,
        collate_fn=stacks,
        num_workers=workers,
        generator=torch.Generator(),
    )


def batch_loss(
    parallel: nn.Module, net: nn.Module, examples: Source, batch: list[Example], loss: Loss
) -> Tensor:
    """`parallel` is `net`, or its wrapper for several processes."""
    count, terms = sum(len(stack.target) for stack in batch), []
    for pairs in _pairs(parallel, net, examples, batch):
        for result, target, weight in pairs:
            value = loss(result, target)
            if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
                found = (
                    f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else value
                )
                raise ValueError(f"loss must return one real number as a tensor, not {found}")
            terms.append(value.sum() * (weight * len(target) / count))
    return torch.stack(terms).sum()


@torch.no_grad()
def score(net: nn.Module, examples: Source, batch_size: int) -> float:
    """The mean over batches of each one's PSNR, which one flat patch cannot make infinite."""
    was_training, total = net.training, 0.0
    net.eval()
    for batch in batches(examples, range(_VALIDATION_BATCHES), range(batch_size), 0):
        firsts = (pairs[0] for pairs in _pairs(net, net, examples, batch))
        errors = torch.cat([_squares(pair.result - pair.target).flatten() for pair in firsts])
        total -= 10 * float(errors.mean().log10())
    net.train(was_training)
    return total / _VALIDATION_BATCHES


def _pairs(
    parallel: nn.Module, net: nn.Module, examples: Source, batch: list[Example]
) -> Iterator[list[Pair]]:
    like = next(net.parameters())
    # To the shipped denoiser a sigma means white noise. It reads real noise for itself.
    is_blind = isinstance(net, Denoiser) and net.is_shipped and not examples.has_truth
    takes_sigma = "sigma" in inspect.signature(net.forward).parameters and not is_blind
    # Processes differ in their numbers of stacks, and each must call its wrapper exactly once.
    calls = iter([parallel])

    def moved(value: object) -> object:
        return _as(like, value) if isinstance(value, Tensor) else value

    def predict(stack: Example) -> Tensor:
        level = {"sigma": stack.sigma} if takes_sigma else {}
        return next(calls, net)(*stack.inputs, **{**stack.keywords, **level})

    for inputs, sigma, target, keywords in batch:
        own = {name: moved(value) for name, value in keywords.items()}
        target = target.to(like) if not target.is_complex() else _as(like, target)
        yield examples.pairs(
            predict, Example(tuple(map(moved, inputs)), _as(like, sigma), target, own)
        )


def _as(like: Tensor, value: Tensor) -> Tensor:
    """On the device of `like`, and in its precision if real or complex."""
    if value.is_complex():
        return value.to(like.device, torch.promote_types(like.dtype, torch.complex64))
    return value.to(like) if value.is_floating_point() else value.to(like.device)


def _squares(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()

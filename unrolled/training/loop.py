"""The training loop."""

import inspect
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from torchtv.extend import whole
from torchtv.metrics import psnr
from torchtv.typing import PathLike
from unrolled.learned import Learned
from unrolled.prior import FilterBank
from unrolled.training.checkpoints import load_checkpoint, save_checkpoint, stored_weights
from unrolled.training.examples import Example, Examples, collate
from unrolled.training.history import History
from unrolled.training.muon import Muon

_WARM_UP = 20
_VALIDATION_BATCHES = 8
_ERROR_FLOOR = 1e-4  # 40 dB: patches that are easier than this stop gaining influence


def train(
    net: nn.Module,
    examples: Examples,
    *,
    steps: int,
    batch_size: int = 8,
    learning_rate: float = 0.02,
    filter_rate: float = 0.005,
    validation: Examples | None = None,
    checkpoint: PathLike | None = None,
    every: int = 200,
    bfloat16: bool = False,
    workers: int = 0,
    progress: bool = False,
) -> History:
    """Train `net` in place, to raise the mean PSNR of `net(*inputs)` on images in [0, 1].

    A net whose `forward` names `sigma` is given that too. Both rates fall linearly to zero. Under
    `torchrun` the processes share each batch, and end as one process would with all of it.

    Args:
        net: A `Learned`, an `Unrolled` or any module. Examples move to its device and float type.
        examples: The training pairs.
        steps: Updates in all, counting those in the checkpoint.
        batch_size: Examples per update in each process.
        learning_rate: Adam's, for all but filter banks; it suits logarithms of parameters.
        filter_rate: Muon's, for the filter banks of a learned prior.
        validation: Held-out pairs, of which the same 8 batches are scored each time.
        checkpoint: A file to keep the run in. If it exists, the run goes on from it, exactly.
        every: Steps between validations and checkpoints.
        bfloat16: Run convolutions in that type, which is quicker where the hardware has it.
        workers: Processes that prepare examples.
        progress: Show a progress bar.

    Raises:
        ValueError: The checkpoint is of another run, or the loss is not finite.
    """
    steps, every = whole(steps, "steps"), whole(every, "every")
    batch_size = whole(batch_size, "batch_size")
    resumes = checkpoint is not None and Path(checkpoint).exists()
    if checkpoint and resumes and isinstance(net, Learned) and net.is_shipped:
        net.take_shape_of(stored_weights(checkpoint))  # it may have begun from an older release's
    optimisers = _optimisers(net, learning_rate, filter_rate)
    like = next(net.parameters())
    with (
        _processes(like.device) as (rank, size),
        _bar(progress and rank == 0) as bar,
        _in_training(net),
    ):
        settings = {
            "steps": steps,
            "batch size": batch_size * size,
            "rates": [learning_rate, filter_rate],
            "examples": examples.fingerprint(),
            "parameters": sum(p.numel() for p in net.parameters()),
        }
        history = History()
        if checkpoint and resumes:
            history = load_checkpoint(checkpoint, net, optimisers, settings)
        parallel = DistributedDataParallel(net, find_unused_parameters=True) if size > 1 else net
        done, places = len(history.losses), range(rank * batch_size, (rank + 1) * batch_size)
        task = bar.add_task("training", total=steps, completed=done)
        began = time.process_time() - history.seconds
        for batch in _batches(examples, range(done, steps), places, workers):
            with torch.autocast(like.device.type, torch.bfloat16, enabled=bfloat16):
                loss = _loss(*_predict(parallel, net, batch))
            history.losses.append(_mean_over_processes(loss, size))
            _update(net, optimisers, loss, history, steps)
            done, history.seconds = done + 1, time.process_time() - began
            bar.update(task, completed=done, description=history.summary())
            if rank == 0 and (done % every == 0 or done == steps):
                if validation is not None:
                    history.validation.append((done, _score(net, validation, batch_size * size)))
                if checkpoint is not None:
                    save_checkpoint(checkpoint, net, optimisers, history, settings)
    return history


def _optimisers(net: nn.Module, learning_rate: float, filter_rate: float) -> list[Optimizer]:
    if not (0 < learning_rate < math.inf and 0 < filter_rate < math.inf):
        raise ValueError(f"learning rates must be positive, not {learning_rate} and {filter_rate}")
    banks = {module.filters for module in net.modules() if isinstance(module, FilterBank)}
    free = [p for p in net.parameters() if p.requires_grad]
    if not free:
        raise ValueError("net has no parameter that requires a gradient: call requires_grad_()")
    filters, others = [p for p in free if p in banks], [p for p in free if p not in banks]
    return [
        *([Muon(filters, filter_rate)] if filters else []),
        *([torch.optim.Adam(others, learning_rate)] if others else []),
    ]


def _update(
    net: nn.Module, optimisers: list[Optimizer], loss: Tensor, history: History, steps: int
) -> None:
    step = len(history.losses)
    net.zero_grad()
    loss.backward()
    norm = nn.utils.clip_grad_norm_(net.parameters(), 1.0)
    if not (math.isfinite(history.losses[-1]) and norm.isfinite()):
        raise ValueError(
            f"the loss or its gradient is not finite at step {step}: "
            "check the images for NaN, or lower the learning rate"
        )
    for optimiser in optimisers:
        share = min(step / _WARM_UP, 1 - (step - 1) / steps)
        optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * share
        optimiser.step()


def _predict(call: nn.Module, net: nn.Module, batch: Example) -> tuple[Tensor, Tensor]:
    """The result of `call`, which is `net` or its parallel wrapper, and the right answer."""
    like = next(net.parameters())

    def moved(value: object) -> object:
        if not isinstance(value, Tensor):
            return value
        return value.to(like) if value.is_floating_point() else value.to(like.device)

    keywords = {name: moved(value) for name, value in batch.keywords.items()}
    if "sigma" in inspect.signature(net.forward).parameters:
        keywords["sigma"] = moved(batch.sigma)
    return call(*map(moved, batch.inputs), **keywords), batch.target.to(like)


def _loss(result: Tensor, target: Tensor) -> Tensor:
    return ((result - target).square().flatten(1).mean(1) + _ERROR_FLOOR).log().mean()


@torch.no_grad()
def _score(net: nn.Module, examples: Examples, batch_size: int) -> float:
    """The mean over batches of each one's PSNR, which one flat patch cannot make infinite."""
    was_training = net.training
    net.eval()
    batches = _batches(examples, range(_VALIDATION_BATCHES), range(batch_size), 0)
    pairs = (_predict(net, net, batch) for batch in batches)
    scores = [float(psnr(a.flatten(0, -2), b.flatten(0, -2))) for a, b in pairs]
    net.train(was_training)
    return sum(scores) / len(scores)


def _batches(examples: Examples, numbers: range, places: range, workers: int) -> DataLoader:
    keys = ([(number, place) for place in places] for number in numbers)
    # With a generator of its own, the loader leaves the global one alone.
    return DataLoader(
        examples,
        batch_sampler=keys,
        collate_fn=collate,
        num_workers=workers,
        generator=torch.Generator(),
    )


@contextmanager
def _processes(device: torch.device) -> Iterator[tuple[int, int]]:
    """This process's rank and their number, joining the group that `torchrun` describes."""
    joins = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _in_group()
    if joins:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield (distributed.get_rank(), distributed.get_world_size()) if _in_group() else (0, 1)
    finally:
        if joins:
            distributed.destroy_process_group()


@contextmanager
def _in_training(net: nn.Module) -> Iterator[None]:
    """A learned net is quicker so. Any other module keeps the mode that its owner chose."""
    was_training = net.training
    if isinstance(net, Learned):
        net.train()
    try:
        yield
    finally:
        if isinstance(net, Learned):
            net.train(was_training)


def _in_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _mean_over_processes(value: Tensor, size: int) -> float:
    total = value.detach().clone()
    if size > 1:
        distributed.all_reduce(total)
    return float(total) / size


def _bar(shown: bool) -> Progress:
    return Progress(console=Console(stderr=True), disable=not shown)

"""The training loop."""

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

from torchtv.extend import Prior, whole
from torchtv.typing import PathLike
from unrolled.learned import Learned
from unrolled.prior import FilterBank
from unrolled.training.checkpoints import load_checkpoint, save_checkpoint, stored_weights
from unrolled.training.examples import Source
from unrolled.training.history import History
from unrolled.training.muon import Muon
from unrolled.training.scoring import Loss, batch_loss, batches, log_error, score

_WARM_UP = 20
_PATIENCE = 5  # validations


def train(
    net: nn.Module,
    examples: Source,
    *,
    steps: int,
    batch_size: int = 8,
    learning_rate: float = 0.02,
    filter_rate: float = 0.005,
    loss: Loss | None = None,
    validation: Source | None = None,
    checkpoint: PathLike | None = None,
    every: int = 200,
    bfloat16: bool = False,
    workers: int = 0,
    progress: bool = False,
) -> History:
    """Train `net` in place, to raise the mean PSNR of `net(*inputs)` on images in [0, 1].

    A net whose `forward` names `sigma` is given that too. Both rates fall linearly to
    zero. Under `torchrun` the processes share each batch, and end as one would with all of it.

    With no clean images, a net would go on to fit the noise. So part of the data is held out,
    unless `validation` is given; the run stops after five validations that are no better than an
    earlier one; and the net ends with the weights that scored best.

    Args:
        net: A `Learned`, an `Unrolled` or any module. Examples move to its device and float type.
        examples: `Examples` or `Measurements`.
        steps: Updates in all, counting those in the checkpoint.
        batch_size: Examples per update in each process.
        learning_rate: Adam's, for all but filter banks; it suits logarithms of parameters.
        filter_rate: Muon's, for the filter banks of a learned prior.
        loss: A function from a batch of results and their targets to one number, such as
            `torch.nn.functional.l1_loss`. By default, the mean logarithm of the squared errors.
        validation: Held-out examples, of which the same 8 batches are scored each time.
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
    if not (loss is None or callable(loss)):
        raise TypeError(f"loss must be a function of a result and its target, not {loss!r}")
    if validation is None:
        examples, validation = examples.with_held_out()
    keeps_best = validation is not None and not examples.has_truth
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
            "loss": None if loss is None else getattr(loss, "__name__", type(loss).__name__),
        }
        history, best = History(), dict[str, Tensor]()

        def validate(held_out: Source) -> None:
            own = like.new_tensor(score(net, held_out, batch_size * size))
            history.validation.append((len(history.losses), _mean_over_processes(own, size)))
            if keeps_best and _best_step(history.validation) == len(history.losses):
                history.best_step = len(history.losses)
                best.update({name: value.clone() for name, value in net.state_dict().items()})

        if checkpoint and resumes:
            history, best = load_checkpoint(checkpoint, net, optimisers, settings)
        elif validation is not None and keeps_best:
            validate(validation)
        parallel = DistributedDataParallel(net, find_unused_parameters=True) if size > 1 else net
        done, places = len(history.losses), range(rank * batch_size, (rank + 1) * batch_size)
        task = bar.add_task("training", total=steps, completed=done)
        began = time.process_time() - history.seconds
        for batch in batches(examples, range(done, steps), places, workers):
            if keeps_best and _has_peaked(history):
                break
            with torch.autocast(like.device.type, torch.bfloat16, enabled=bfloat16):
                value = batch_loss(parallel, net, examples, batch, loss or log_error)
            history.losses.append(_mean_over_processes(value, size))
            _update(net, optimisers, value, history, steps)
            done, history.seconds = done + 1, time.process_time() - began
            if done % every == 0 or done == steps:
                if validation is not None:
                    validate(validation)
                if rank == 0 and checkpoint is not None:
                    save_checkpoint(checkpoint, net, optimisers, history, settings, best)
            bar.update(task, completed=done, description=history.summary())
    if best:
        net.load_state_dict(best)
    return history


def _best_step(validation: list[tuple[int, float]]) -> int:
    return max(validation, key=lambda scored: scored[1])[0]


def _has_peaked(history: History) -> bool:
    """The start does not count: a net that was good already first gets worse at a high rate."""
    trained = history.validation[1:]
    return len(trained) > _PATIENCE and _best_step(trained) < trained[-_PATIENCE][0]


def _optimisers(net: nn.Module, learning_rate: float, filter_rate: float) -> list[Optimizer]:
    if not (0 < learning_rate < math.inf and 0 < filter_rate < math.inf):
        raise ValueError(f"learning rates must be positive, not {learning_rate} and {filter_rate}")
    banks: set[Tensor] = {
        module.filters for module in net.modules() if isinstance(module, FilterBank)
    }
    layers = [m for prior in net.modules() if isinstance(prior, Prior) for m in prior.modules()]
    banks |= {layer.weight for layer in layers if isinstance(layer, nn.Conv2d)}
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

"""`torchtv train`."""

import os
from collections.abc import Callable
from pathlib import Path

from unrolled.commands.applying import open_net
from unrolled.commands.schedule import Schedule
from unrolled.degradations import Blurred, Mosaicked, Noisy, Scattered, SelfSupervised
from unrolled.learned import untrained
from unrolled.saving import save
from unrolled.training.augment import patches
from unrolled.training.examples import Degradation, Examples, read_folder, seeded
from unrolled.training.loop import train

_DEGRADATIONS: dict[str, Callable[..., Degradation]] = {
    "denoise": Noisy,
    "deblur": Blurred,
    "demosaic": Mosaicked,
    "resample": Scattered,
}


def train_on_folder(
    task: str, folder: Path, output: Path, schedule: Schedule, device: str, quiet: bool
) -> None:
    channels = 3 if schedule.colour or task == "demosaic" else 1
    with seeded(schedule.seed):
        net = open_net(schedule.start) if schedule.start else untrained(task, channels)
    if net.task != task:
        raise ValueError(f"--from {schedule.start} is a network to {net.task}, not to {task}")
    if device == "cuda":  # one for each process of torchrun
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"

    images = read_folder(folder, channels)
    if schedule.validation is not None:
        held_out = read_folder(schedule.validation, channels)
    elif schedule.noisy:
        held_out = []  # `train` holds out a strip of each
    else:
        held_out, images = images[9::10], [x for at, x in enumerate(images) if at % 10 != 9]
    noise = {"sigma": tuple(level / 255 for level in schedule.sigma)} if schedule.sigma else {}
    degradation = SelfSupervised() if schedule.noisy else _DEGRADATIONS[task](**noise)
    making = patches(schedule.patch), degradation
    checkpoint = output.with_suffix(".checkpoint")
    history = train(
        net.to(device).train(),
        Examples(images, *making, seed=schedule.seed),
        steps=schedule.steps,
        batch_size=schedule.batch_size,
        filter_rate=0.001 if schedule.start else 0.005,
        validation=Examples(held_out, *making) if held_out else None,
        checkpoint=checkpoint,
        every=schedule.every,
        bfloat16=schedule.bfloat16,
        progress=not quiet,
    )
    if int(os.environ.get("RANK", 0)) == 0:
        history.plot(output.with_suffix(".loss.png"))
        save(net, output)
        checkpoint.unlink()
        if not quiet:
            print(f"{output}: {history.summary()}")

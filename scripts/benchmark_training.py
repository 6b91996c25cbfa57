"""Train networks for a fixed time, with and without ground truth, and score them on unseen images.

    pip install ".[peers]"
    python scripts/benchmark_training.py DATA [JOB[:RUN,RUN] ...] [--minutes M] [--pretrained]

The jobs are mri, ct, volume and frames. DATA holds the sets that docs/benchmarks.md lists. Each row
gives the mean PSNR, its gain over total variation, and the least gain of any image.
"""

import argparse
import copy
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

import quick
import torchtv
import unrolled
from benchmarks import instruments
from torchtv.metrics import psnr
from unrolled.degradations import SelfSupervised
from unrolled.training.examples import Source, collate

RUNS = {
    "mri": ["supervised", "equivariant", "split", "MoDL"],
    "ct": ["supervised", "equivariant", "split", "MoDL"],
    "volume": ["supervised"],
    "frames": ["repeated", "single"],
}

_SCANS, _TRIAL_STEPS = 300, 10
_FINE_TUNING = {"batch_size": 2, "filter_rate": 0.001}


def train_for(minutes: float, net: nn.Module, examples: Source, **options: float) -> str:
    """Train for as many steps as a short trial says will fit, and tell how long that took."""
    train = functools.partial(unrolled.train, **options)
    steps = 1
    if quick.either(True, False):
        unchecked = copy.copy(examples)
        unchecked.has_truth = True  # the trial times the steps alone
        unchecked.with_held_out = lambda: (unchecked, None)
        trials = [train(copy.deepcopy(net), unchecked, steps=n).seconds for n in (2, _TRIAL_STEPS)]
        steps = round(60 * minutes * _TRIAL_STEPS / trials[1])
    began = time.process_time()
    history = train(net, examples, steps=steps, every=max(steps // 4, 1))
    return f"{len(history.losses)} | {(time.process_time() - began) / 60:.1f}"


def row(name: str, effort: str, scores: Tensor, baseline: Tensor) -> str:
    gains = scores - baseline
    return f"| {name} | {effort} | {scores.mean():.2f} | {gains.mean():+.2f} | {gains.min():+.2f} |"


def at_best_weight(scores: Callable[[float], Tensor], first: float) -> Tensor:
    """The scores at the one weight, among the powers of 1.4 times `first`, of the best mean."""
    at, best = functools.cache(lambda power: scores(first * 1.4**power)), 0
    while quick.either(True, False):
        better = max(best, best - 1, best + 1, key=lambda power: at(power).mean())
        if better == best:
            break
        best = better
    return at(best)


def measured(job: str, runs: list[str], data: Path, minutes: float, shipped: bool) -> Iterator[str]:
    torch.manual_seed(0)
    own: instruments.Instrument = getattr(instruments, job)(data)
    inputs, sigma, truth, keywords = collate(
        [own.measure(x, torch.Generator()) for x in own.unseen]
    )
    ndim, examples = truth.ndim - 2, unrolled.Examples(own.images, own.cut, own.measure)

    def tv(weight: float) -> Tensor:
        bounds = None if truth.is_complex() else (0, None)
        settings = {"ndim": ndim, "bounds": bounds, "max_iter": quick.either(1000, 2), **keywords}
        return psnr(torchtv.restore(*inputs, weight, **settings), truth)

    baseline = at_best_weight(tv, own.weight)
    yield row(f"{job}: TV, converged, at its best weight", " | ", baseline, baseline)
    for run in runs:
        torch.manual_seed(0)
        net: nn.Module = unrolled.untrained("restore", width=16, ndim=ndim)
        source, told = examples, {"sigma": sigma, **keywords}
        options = {"batch_size": quick.either(own.batch_size, 1), "filter_rate": 0.01}
        if shipped:
            net, options = unrolled.pretrained("restore"), _FINE_TUNING
        if run == "MoDL":
            net, told = instruments.MoDL(inputs[1], truth[:1]), {}
            options = options | {"learning_rate": 2e-3}
        elif run != "supervised":
            drawn = (examples[0, place].inputs for place in range(quick.either(_SCANS, 1)))
            scans = [(scan[None], operator) for scan, operator in drawn]
            weight = float(run == "equivariant")
            source = unrolled.Measurements(scans, sigma=sigma[0], equivariance=weight)
        effort = train_for(minutes, net, source, **options)
        with torch.no_grad():
            yield row(f"{job}: {run}", effort, psnr(net(*inputs, **told), truth), baseline)


def frames(_: str, runs: list[str], data: Path, minutes: float, shipped: bool) -> Iterator[str]:
    """Train on three noisy frames of each scene, and score the fourth against the scene's mean."""
    folder, part = data / "microscope-noise", quick.either(slice(None), slice(48))
    scenes = quick.some(sorted((folder / "reference").glob("*_1.png")))

    def read(path: Path) -> Tensor:
        return torchtv.io.read(path).data[:, part, part]

    truth = torch.stack([read(path) for path in scenes])
    unseen = torch.stack([read(folder / "noisy" / path.name) for path in scenes])
    names = [f"{path.stem[:-1]}{frame}.png" for path in scenes for frame in (2, 3, 4)]
    noisy = [read(folder / "noisy" / name) for name in names]
    baseline = psnr(torchtv.denoise(unseen), truth)
    yield row("frames: default TV", " | ", baseline, baseline)
    for run in runs:
        torch.manual_seed(0)
        net = unrolled.untrained("denoise", width=32, steps=quick.either(4, 1))
        options = {"batch_size": 4}
        if shipped:
            net, options = unrolled.pretrained("denoise"), _FINE_TUNING
        degradation = SelfSupervised(repeated=None if run == "repeated" else False)
        examples = unrolled.Examples(noisy, unrolled.patches(quick.either(64, 16)), degradation)
        effort = train_for(minutes, net, examples, **options)
        with torch.no_grad():
            scores = psnr(net(unseen), truth)
        yield row(f"frames: {run}", effort, scores, baseline)
        for path, score, own in zip(scenes, scores[:, None], baseline[:, None], strict=True):
            yield row(f"  {path.stem[:-2]}", " | ", score, own)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(RUNS))
    parser.add_argument("--minutes", type=float, default=10.0, help="of CPU time, for each run")
    parser.add_argument("--pretrained", action="store_true", help="start from the shipped prior")
    arguments = quick.parse(parser)
    torch.set_flush_denormal(True)
    print("| run | steps | CPU minutes | PSNR | gain | least gain |\n" + 6 * "|---" + "|")
    for job, _, runs in (named.partition(":") for named in arguments.jobs):
        chosen = runs.split(",") if runs else RUNS.get(job, [])
        if job not in RUNS or not {*chosen} <= {*RUNS[job]}:
            parser.error(f"the jobs and their runs are {RUNS}")
        rows = frames if job == "frames" else measured
        for line in rows(job, chosen, arguments.data, arguments.minutes, arguments.pretrained):
            print(line, flush=True)


if __name__ == "__main__":
    main()

"""Score the automatic settings on simulated cases, against the best single weight in hindsight.

    python scripts/benchmarks/automatic.py DATA [--cases 520] [--cache FILE] [--only TASK ...]

The photographs are Kodak's, and the seed is one that no training uses. No call is told the noise,
but for `demosaic`, which removes none otherwise. The best weight is found with the default
regulariser, and kept in the cache. To score another release, put it first on PYTHONPATH.
"""

import argparse
import json
import math
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from torch import Tensor

sys.path.append(str(Path(__file__).parents[1]))

from benchmarks.scoring import best_in_hindsight
from simulator import cases, instruments
from simulator.cases import Case
from simulator.scenes import Scenes

SEED = 20_120_601
_ROUND = ["denoise"] * 8 + ["denoise colour"] * 3 + ["denoise volume"] + ["deblur"] * 3
_ROUND += ["deblur colour", "other", "other", "other", "other"]
_OTHERS = ["deblur volume", "zoom", "resample", "demosaic", "projections", "k-space"]
_EXACT = 1e-6  # an error that is 60 dB under the range counts as none


def draw(index: int, scenes: Scenes) -> tuple[str, Case]:
    rng, kind = np.random.default_rng([SEED, index]), _ROUND[index % len(_ROUND)]
    if kind == "other":
        kind = _OTHERS[rng.integers(len(_OTHERS))]
    channels = 3 if "colour" in kind or kind == "demosaic" else 1
    if kind.startswith("denoise"):
        size = (12, 48, 48) if "volume" in kind else (160, 160)
        return kind, cases.denoising(rng, scenes, size, channels)
    size = (12, 32, 32) if "volume" in kind else (96, 96) if kind == "deblur" else (64, 64)
    instrument = {
        "zoom": lambda: instruments.coarse_sensor(rng),
        "resample": lambda: instruments.survey(rng, size),
        "demosaic": instruments.colour_sensor,
        "projections": lambda: instruments.scanner(rng, kind, size[0]),
        "k-space": lambda: instruments.scanner(rng, kind, size[0]),
    }.get(kind, lambda: instruments.lens(rng, len(size)))()
    return kind, cases.observed(rng, scenes, instrument, size, channels)


def decibels(result: Tensor, case: Case) -> float:
    return -10 * math.log10(float((result - case.truth).abs().square().mean()) + _EXACT)


def best_single(case: Case, first: float, fixed: dict[str, object]) -> float:
    best = best_in_hindsight(lambda w: decibels(case.run(w, max_iter=200, **fixed), case), first)
    return max(best, decibels(case.plain, case)) if case.task == "denoise" else best


def report(name: str, rows: list[tuple[float, float]]) -> None:
    gains, over_input = np.array(rows).T
    print(
        f"{name:34} {len(rows):4} {gains.mean():+6.2f} {np.quantile(gains, 0.05):+6.2f} "
        f"{gains.min():+7.2f} {int((over_input < -1).sum()):4}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", type=int, default=520)
    parser.add_argument("--only", nargs="+", help="such as denoise, deblur or restore")
    parser.add_argument("--cache", type=Path, help="a JSON file for the best scores")
    parser.add_argument("--quick", action="store_true", help="a short run; its figures mean little")
    a = parser.parse_args()
    warnings.simplefilter("ignore")
    scenes = Scenes.read(a.data / "kodak", 2 if a.quick else None)
    known = json.loads(a.cache.read_text()) if a.cache and a.cache.exists() else {}
    groups, worst, clean = defaultdict(list), [], []
    for index in (0, 12) if a.quick else range(a.cases):
        kind, case = draw(index, scenes)
        if a.only and case.task not in a.only:
            continue
        result, info = case.run(return_info=True)
        found, plain = decibels(result, case), decibels(case.plain, case)
        if case.task == "denoise" and case.noise == "none":  # the best weight is 0
            clean.append(found)
            continue
        key = f"{index} {plain:.2f}"  # a change to the simulator voids it
        if key not in known:
            fixed = {} if info.bending is None else {"bending": info.bending}
            known[key] = best_single(case, max(float(info.weight), 1e-5), fixed)
            if a.cache:
                a.cache.write_text(json.dumps(known))
        family = "denoising" if case.task == "denoise" else "the other tasks"
        for name in (
            "",
            f", task {kind}",
            f", of {case.scene}",
            f", noise {case.noise.split(',')[-1].strip()}",
        ):
            groups[family + name].append((found - known[key], found - plain))
        worst.append(
            (found - known[key], found - plain, f"{index} {kind}: {case.scene}, {case.noise}")
        )
    print(f"{'dB against the best weight':33} cases   mean     5%   worst  harmed by over 1 dB")
    for name in sorted(groups):
        report(name.replace("the other tasks,", "others,"), groups[name])
    if clean:
        print(f"{len(clean)} clean ones: median {np.median(clean):.1f} dB, least {min(clean):.1f}")
    for gain, over_input, name in sorted(worst)[:12]:
        print(f"{gain:+.2f} dB ({over_input:+.1f} on the input): case {name}")


if __name__ == "__main__":
    main()

"""What `reconstruct` does to a CT scan. Import this inside the command: it loads torch."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchtv import ct
from torchtv.cli import pictures
from torchtv.cli.batch import Files, Report
from torchtv.cli.ct_options import CtOptions
from torchtv.cli.options import Run
from torchtv.io.errors import reading
from torchtv.io.formats import format_for


def reconstruct_file(files: Files, run: Run, keywords: dict[str, Any], scan: CtOptions) -> Report:
    sinograms, stored = ct.read(files.source, slices=scan.rows, log=scan.log, limits=run.limits)
    format, count = format_for(files.target), sinograms.shape[2]
    if format.depths and len(sinograms) > 1:
        raise ValueError(f"{format.title} holds one slice; write TIFF, or choose one with --slices")
    run.limits.check_shape(len(sinograms), count, count)
    angles = stored if scan.angles is None else _given_angles(scan, sinograms)
    if angles is None:
        raise ValueError("the file holds no angles: give them in degrees, as in --angles 0:180")
    center = ct.find_center(sinograms, angles) if scan.center is None else scan.center
    data, keywords = pictures.to_device(sinograms, run), keywords | {"stripes": scan.stripes}
    volume, info = ct.reconstruct(data, angles, center=center, return_info=True, **keywords)
    result = volume if len(volume) == 1 else volume[None]
    report = pictures.report(info, 1.0)
    first, last = (round(math.degrees(angle), 3) for angle in angles[[0, -1]].tolist())
    report["settings"] |= {"center": round(center, 2), "angles": (first, last)}
    if format.depths or not format.has_floats or run.bits in ("8", "16"):
        # Attenuation per pixel is so small that integers would hold only black.
        report["settings"]["white"] = white = float(result.max()) or 1.0
        result = result / white
    pictures.write(files.target, run, result)
    if run.plot:
        direct = ct.fbp(sinograms, angles, center).reshape(result.shape)
        pictures.draw(files, run, direct / report["settings"].get("white", 1), result.cpu(), info)
    return report


def _given_angles(scan: CtOptions, sinograms: Tensor) -> Tensor:
    views = sinograms.shape[1]
    if scan.span is None:
        with reading(str(scan.angles)):
            degrees = np.loadtxt(str(scan.angles), encoding="utf-8-sig", ndmin=1).ravel()
    else:
        first, last, is_last = scan.span
        is_last = is_last or _ends_as_it_began(sinograms, last - first)
        degrees = np.linspace(first, last, views, endpoint=is_last)
    if np.ptp(degrees) < 2.01 * math.pi:
        raise ValueError(f"the angles span {np.ptp(degrees):.3g}, but --angles takes degrees")
    return torch.from_numpy(np.radians(degrees % 720 if np.ptp(degrees) > 720 else degrees))


def _ends_as_it_began(sinograms: Tensor, degrees: float) -> bool:
    """Whether the last view is the first again, or after half a turn its mirror image."""
    views = sinograms[len(sinograms) // 2].nan_to_num(0).double().numpy()
    if abs(degrees) not in (180, 360) or len(views) < 8:
        return False
    views, places = ndimage.gaussian_filter1d(views, 2), np.arange(views.shape[1])
    before = views[-3:]
    if abs(degrees) == 180:
        with warnings.catch_warnings(action="ignore"):
            center = ct.find_center(views, np.linspace(0, math.pi, len(views), endpoint=False))
        before = np.stack(
            [np.interp(2 * center - places, places, v, np.nan, np.nan) for v in before]
        )
    one, two = (
        np.nanmean((views[0] - views[k]) ** 2 + (before[-1] - before[-1 - k]) ** 2) / 2
        for k in (1, 2)
    )
    # The noise adds the same to each mean square, and the rotation the square of its steps.
    return bool(np.nanmean((views[0] - before[-1]) ** 2) < one - (two - one) / 6)

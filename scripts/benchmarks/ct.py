"""CT: the projectors beside other libraries', real scans, the centre of rotation, and stripes."""

import math
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.io
import torch
from skimage.filters import threshold_otsu
from skimage.transform import iradon, radon

import quick
import torchtv
from benchmarks import phantoms
from benchmarks.timing import Call, race
from torchtv import ct
from torchtv.metrics import psnr
from torchtv.operators import FanBeam, Radon

HEADER = "| Case | Result |\n|---|---|"


def projectors(data: Path) -> Iterator[str]:
    """Forward plus adjoint. Each one's error is against the closed form for ellipses."""
    side, views = quick.either((512, 720), (32, 20))
    shapes, angles = (
        phantoms.ellipses(np.random.default_rng(0), 20),
        np.arange(views) * math.pi / views,
    )
    image, degrees = phantoms.drawn(shapes, side, 0.48 * side), np.degrees(angles)
    exact = phantoms.integrals(shapes, angles[:, None], np.arange(side) - side // 2, 0.48 * side)
    x, own = torch.tensor(image), Radon(angles, image.shape)
    fan = FanBeam(2 * angles, image.shape, side, 2 * side, 0)
    calls: dict[str, Call] = {
        "Radon": lambda: own.H(own(x)),
        "FanBeam": lambda: fan.H(fan(x)),
        "scikit-image": lambda: iradon(radon(image, degrees), degrees, filter_name=None),
    }
    if find_spec("deepinv"):
        from deepinv.physics import Tomography

        peer = Tomography(
            torch.tensor(degrees).float(),
            side,
            circle=True,
            normalize=False,
            adjoint_via_backprop=False,
            parallel_computation=False,
        )
        calls["deepinv"] = lambda: peer.A_adjoint(peer.A(x[None, None]))
    if find_spec("astra"):
        calls |= {f"ASTRA, {kind}": _astra(kind, image, angles) for kind in ("linear", "fan")}
    own.H(own(x)), fan.H(fan(x))
    times = race(calls, rounds=quick.either(2, 1))
    for name, taken in times.items():
        ours = times["FanBeam" if "fan" in name.lower() else "Radon"]
        yield f"| {name} | {taken:.3f} s, {taken / ours:.1f} times torchtv's |"
    peer_sinogram = radon(image, degrees).T
    for name, a, b in (
        ("Radon from the closed form", own(x).numpy(), exact),
        ("scikit-image from the closed form", peer_sinogram, exact),
        ("Radon from scikit-image", own(x).numpy(), peer_sinogram),
    ):
        yield f"| {name} | {np.linalg.norm(a - b) / np.linalg.norm(b):.3%} |"


def _astra(kind: str, image: np.ndarray, angles: np.ndarray) -> Call:
    import astra

    side = len(image)
    geometry = astra.create_proj_geom("parallel", 1.0, side, angles)
    if kind == "fan":
        geometry = astra.create_proj_geom("fanflat", 1.0, side, 2 * angles, 2 * side, 0)
    name = "line_fanflat" if kind == "fan" else kind
    peer = astra.OpTomo(astra.create_projector(name, geometry, astra.create_vol_geom(side, side)))
    return lambda: peer.BP(peer.FP(image))


def tooth(data: Path) -> Iterator[str]:
    """From 30 of the 181 views, against back-projection of them all."""
    sinograms, angles = ct.read(data / "ct" / "tooth.h5", slices=slice(0, 1))
    for binning in quick.either((1, 5), (10,)):
        whole = sinograms[0].unflatten(1, (-1, binning)).mean(2)
        center = ct.find_center(whole, angles)
        reference, some = ct.fbp(whole, angles, center), slice(0, 180, 6)
        peak = float(reference.max())
        direct = psnr(ct.fbp(whole[some], angles[some], center) / peak, reference / peak)
        found = psnr(ct.reconstruct(whole[some], angles[some]) / peak, reference / peak)
        yield f"| Tooth, {whole.shape[1]} detectors | {found:.1f} dB; fbp {direct:.1f} |"


def helsinki(data: Path) -> tuple[torch.Tensor, FanBeam, np.ndarray]:
    """The fan-beam scan over 60°, binned by two, and the full scan's segmentation."""
    path = data / "ct" / "htc2022_ta_sparse_example.mat"
    scan = scipy.io.loadmat(path, simplify_cells=True)["CtDataLimited"]
    facts, sinogram = scan["parameters"], torch.tensor(scan["sinogram"]).float()
    pixel, source = 2 * facts["effectivePixelSizePost"], facts["distanceSourceOrigin"]
    lengths = np.array(
        [source, facts["distanceSourceDetector"] - source, 2 * facts["pixelSizePost"]]
    )
    scanner = FanBeam(np.radians(facts["angles"]), (256, 256), 280, *lengths / pixel, 139.5)
    truth = torchtv.io.read(data / "ct" / "htc2022_ta_full_recon_fbp_seg.png").data[0] > 0.5
    return sinogram.unflatten(1, (-1, 2)).mean(2), scanner, truth.numpy()[::2, ::2]


def fan(data: Path) -> Iterator[str]:
    """Matthews' correlation after Otsu's threshold, as the challenge scored its entries."""
    sinogram, scanner, truth = helsinki(data)
    for name, limit in (("the start", {"tol": 0, "max_iter": 0}), ("reconstruct", {})):
        image = ct.reconstruct(sinogram, operator=scanner, **limit).numpy()
        score = np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1]
        yield f"| Fan beam over 60°, {name} | {score:.3f} |"


def centres(data: Path) -> Iterator[str]:
    """Of 256 detectors, with noise and stripes of 1% of the peak each."""
    for views, degrees, width in (
        (180, 180, 0.85),
        (30, 180, 0.85),
        (180, 360, 0.85),
        (180, 180, 1.6),
        (180, 360, 1.6),
    ):
        faults = {"stripes": 0.01, "width": width, "texture": 0.03}
        scans = (
            phantoms.scan(seed, 256, views, degrees, **faults) for seed in quick.some(range(50, 60))
        )
        errors = np.abs([ct.find_center(s.sinogram, s.angles) - s.center for s in scans])
        case = f"{views} views over {degrees}°" + ", cut off" * (width > 1)
        yield f"| Centre, {case} | {errors.mean():.2f} pixels off, at worst {errors.max():.2f} |"


def stripes(data: Path) -> Iterator[str]:
    """How far column stripes of 5% fall on Set12."""
    gains, changes = [], []
    for path in quick.some(sorted((data / "set12").iterdir())):
        clean = torchtv.io.read(path).data[0]
        striped = clean + 0.05 * torch.randn(clean.shape[1])
        gains.append(
            float(psnr(torchtv.decompose(striped, "stripes")[0], clean) - psnr(striped, clean))
        )
        changes.append(float(torchtv.decompose(clean, "stripes")[1].square().mean().sqrt()))
    yield f"| Stripes of 5% on Set12 | {np.mean(gains):.1f} dB less, at worst {min(gains):.1f} |"
    yield f"| Set12 with no stripes | changed by at most {255 * max(changes):.2f} levels RMS |"


PARTS: dict[str, Callable[[Path], Iterator[str]]] = {
    part.__name__: part for part in (projectors, tooth, fan, centres, stripes)
}

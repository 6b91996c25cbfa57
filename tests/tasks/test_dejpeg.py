import io

import cvxpy as cp
import numpy as np
import PIL.Image
import PIL.ImageChops
import pytest
import torch
from scipy import fft, ndimage

import torchtv
from tests import oracle
from torchtv.io.codecs.jpeg_coefficients import read_coefficients
from torchtv.io.limits import Limits
from torchtv.models import dejpegging as model
from torchtv.operators import Wavelet
from torchtv.solvers import ChambollePock


def photograph(size=(17, 33), mode="RGB"):
    planes = ndimage.gaussian_filter(oracle.picture(3, size, noise=0.01).numpy(), (0, 0.5, 0.5))
    levels = np.moveaxis(planes, 0, -1).clip(0, 1) * 255
    return PIL.Image.fromarray(levels.round().astype(np.uint8)).convert(mode)


def encoded(picture, **options):
    picture.save(file := io.BytesIO(), "JPEG", **options)
    return file.getvalue()


def values(picture):
    return np.moveaxis(np.atleast_3d(picture), -1, 0) / 255


def gain(picture, **options):
    content = encoded(picture, **options)
    result, truth = torchtv.dejpeg(content), values(picture)
    assert result.shape == truth.shape and result.dtype == torch.float32
    assert result.min() >= 0 and result.max() <= 1
    plain = values(PIL.Image.open(io.BytesIO(content)))
    return 20 * np.log10(oracle.rms(plain, truth) / oracle.rms(result, truth))


@pytest.mark.parametrize("quality", [30, 95])
@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("L", {}),
        ("RGB", {"subsampling": "4:2:0"}),
        ("RGB", {"subsampling": "4:2:2"}),
        ("RGB", {"subsampling": "4:4:4", "progressive": True}),
        ("RGB", {"keep_rgb": True}),
    ],
)
def test_beats_plain_decoding_at_an_odd_size(mode, options, quality):
    assert gain(photograph(mode=mode), quality=quality, **options) > 0


@pytest.mark.parametrize(("sigma", "quality"), [(10, 95), (40, 50)])
def test_does_no_harm_to_pure_grain(sigma, quality):
    grain = np.random.default_rng(0).normal(128, sigma, (64, 64)).clip(0, 255).astype(np.uint8)
    assert gain(PIL.Image.fromarray(grain), quality=quality) > 0


@pytest.mark.parametrize(("mode", "quality"), [("L", 10), ("RGB", 50), ("L", 95)])
def test_gains_on_a_photograph(shared_data, mode, quality):
    picture = PIL.Image.open(shared_data / "kodak" / "05.png").crop((200, 200, 392, 392))
    assert gain(picture.convert(mode), quality=quality) > 0.4


@pytest.mark.parametrize("orientation", [3, 6])
def test_is_upright(tmp_path, orientation):
    exif = PIL.Image.Exif()
    exif[274] = orientation
    (path := tmp_path / "turned.jpg").write_bytes(encoded(photograph(), quality=98, exif=exif))
    torch.testing.assert_close(torchtv.dejpeg(path), torchtv.io.read(path).data, atol=0.1, rtol=0)


@pytest.mark.parametrize("transform", [0, 2], ids=["cmyk", "ycck"])
def test_four_inks_become_the_readers_rgb(tmp_path, transform):
    # Pillow writes no YCCK, so its CMYK, which it stores inverted, is relabelled.
    planes = PIL.ImageChops.invert(photograph(mode="YCbCr" if transform else "RGB")).split()
    inks = PIL.Image.merge("CMYK", [*planes, photograph(mode="L")])
    content = bytearray(encoded(inks, quality=98))
    content[content.index(b"Adobe") + 11] = transform
    (path := tmp_path / "inks.jpg").write_bytes(content)
    assert read_coefficients(path).colour_space == ("ycck" if transform else "cmyk")
    assert oracle.rms(torchtv.dejpeg(path), torchtv.io.read(path).data) < 0.005


@pytest.mark.parametrize(
    "name", ["16bit-qtables", "grayscale_16x24_sampling2x2", "jpg-size-1x1", "restarts"]
)
def test_unusual_files_stay_near_plain_decoding(shared_data, name):
    path = shared_data / "formats" / "jpeg" / f"{name}.jpg"
    result, plain = torchtv.dejpeg(path), torchtv.io.read(path).data
    assert result.shape == plain.shape
    assert oracle.rms(result, plain) < 0.01


@pytest.mark.parametrize("hard", [False, True])
def test_reaches_cvxpys_optimum(hard):
    parts, size = read_coefficients(encoded(photograph((16, 16)), quality=40)).components, (16, 16)
    channels = [
        model.Channel(
            torch.tensor(p.coefficients).double()[None],
            torch.tensor(p.table).double(),
            p.subsampling,
            c > 0,
        )
        for c, p in enumerate(parts)
    ]
    problem = model.dejpegging(channels, size, hard=hard)
    precisions = None if hard else problem.fit.functional.precision[0].split([256, 64, 64])
    u, objective, constraints = oracle.unknown(3, size), 0, []
    for c, part in enumerate(parts):
        n, (unit, shift) = part.subsampling[0], (model.CHROMA_GAIN, 0) if c else (1, 128)

        def encode(plane, n=n):
            samples = plane.reshape(16 // n, n, 16 // n, n).mean((1, 3))
            return fft.dctn(samples.reshape(2 // n, 8, 2 // n, 8), axes=(1, 3), norm="ortho")

        steps = np.broadcast_to(part.table, part.coefficients.shape).swapaxes(1, 2).ravel()
        error = oracle.matrix_of(encode, size) @ (255 * u[c] / unit - shift)
        error -= steps * part.coefficients.swapaxes(1, 2).ravel()
        constraints += [cp.abs(error) <= steps / 2]
        objective += 0 if hard else precisions[c].numpy() @ cp.square(error * n * unit / 255) / 2
    objective += oracle.regulariser(u, size, "tv" if hard else "huber", 0.11, delta=7 / 255)
    best = oracle.minimise(objective, constraints)
    x = ChambollePock()(problem, tol=1e-5).x
    assert problem.objective(x).item() == pytest.approx(best, rel=1e-3)
    u.value = x[0].flatten(1).numpy()
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-6


def test_options():
    content, gradient = encoded(photograph(mode="L"), quality=30), torchtv.operators.Gradient()
    plain = torchtv.dejpeg(content, 0)
    assert oracle.rms(plain, values(PIL.Image.open(io.BytesIO(content)))) < 0.5 / 255
    soft, info = torchtv.dejpeg(content, return_info=True)
    assert info.converged.all()
    images = torchtv.dejpeg(content, model="hard"), soft, plain
    variations = [gradient(image).norm(dim=1).sum() for image in images]
    assert variations[0] < variations[1] < variations[2]


def test_bad_input_is_named():
    content = encoded(photograph((64, 64)))
    for source, keywords, word in [
        (content[:-200], {}, "cut off"),
        (b"\x89PNG\r\n\x1a\n" + bytes(50), {}, "not a JPEG"),
        (content, {"model": "firm"}, "model"),
        (content, {"weight": "local"}, "weight"),
        (content, {"weight": -1}, "weight"),
        (content, {"weight": torch.ones(64, 64)}, "map"),
        (content, {"regularizer": "lumachroma"}, "RGB"),
        (content, {"limits": Limits(pixels=100)}, "pixels"),
    ]:
        with pytest.raises(ValueError, match=word):
            torchtv.dejpeg(source, **keywords)
    with pytest.raises(TypeError, match="sigma"):
        torchtv.dejpeg(content, sigma=0.1)


@pytest.mark.parametrize("damage", ["quantised", "thresholded", "noisy"])
def test_restore_from_wavelet_coefficients_reaches_cvxpys_optimum(damage):
    wavelet, size, step = Wavelet(2), (10, 12), 0.3
    clean = oracle.picture(noise=0)[0]
    exact, u = wavelet(clean), oracle.unknown(1, size)
    z = oracle.matrix_of(lambda e: wavelet(torch.from_numpy(e)).numpy(), size) @ u[0]
    objective, constraints, keywords = oracle.regulariser(u, size, "tv", 1.0), [], {}
    if damage == "noisy":
        data, keywords = exact + 0.1 * torch.randn_like(exact), {"weight": 0.05}
        objective = 0.05 * objective + oracle.distance(z, data)
    else:
        kept = (exact.abs() > step / 2) & (damage == "thresholded")
        data = (exact / step).round() * step if damage == "quantised" else exact * kept
        confidence = torch.where(kept, torch.inf, 1.0)
        keywords = {"noise": "uniform", "radius": step / 2, "confidence": confidence}
        constraints = [cp.abs(z - data.flatten().numpy()) <= (~kept).flatten().numpy() * step / 2]
    best = oracle.minimise(objective, constraints)
    result = torchtv.restore(data, wavelet, tol=2e-5, **keywords)
    u.value = result.reshape(1, -1).numpy()
    assert objective.value == pytest.approx(best, rel=1e-3)
    assert all(np.max(constraint.violation()) < 1e-3 for constraint in constraints)

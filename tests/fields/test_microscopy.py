import numpy as np
import pytest
import tifffile
import torch
from scipy import integrate, ndimage, special

import torchtv
import unrolled
from torchtv import psf
from torchtv.operators import Blur
from torchtv.psf import named


def test_the_plane_of_focus_is_airys_pattern():
    kernel = psf.widefield((1, 201), 0.004, na=1.0, wavelength=0.5)[0]
    phase = 2 * np.pi / 0.5 * 0.004 * np.abs(np.arange(-100, 101)) + 1e-9
    np.testing.assert_allclose(
        kernel / kernel.max(), (2 * special.j1(phase) / phase) ** 2, atol=2e-3
    )


def test_the_axis_under_a_mismatch_is_the_integral_of_gibson_and_lanni():
    na, k, outer, inner, depth = 1.2, 2 * np.pi / 0.6, 1.515, 1.333, 8.0
    kernel = psf.widefield(
        (31, 1, 1), (0.2, 0.004, 0.004), na, 0.6, outer, sample=inner, depth=depth
    )

    def axial(z):
        v = np.linspace(0, na, 4001)
        path = depth * np.sqrt(inner**2 - v**2) - (depth * outer / inner + z) * np.sqrt(
            outer**2 - v**2
        )
        return abs(integrate.simpson(np.exp(1j * k * path) * v, x=v)) ** 2

    expected = np.array([axial(0.2 * z) for z in range(-15, 16)])
    np.testing.assert_allclose(kernel.flatten(), expected / expected.sum(), atol=3e-4)


@pytest.mark.parametrize(
    ("na", "index", "step", "pixel"), [(0.3, 1.0, 2.0, 0.4), (1.4, 1.515, 0.1, 0.065)]
)
def test_against_psfmodels(na, index, step, pixel):
    psfmodels = pytest.importorskip("psfmodels", reason="a peer, which needs a compiler")
    indices = {"NA": na, "ni": index, "ni0": index, "ns": index}
    theirs = psfmodels.scalar_psf_centered(31, dz=step, nx=63, dxy=pixel, wvl=0.52, params=indices)
    ours = psf.widefield((31, 63, 63), (step, pixel, pixel), na, 0.52, index)
    assert np.abs(ours.numpy() - theirs / theirs.sum()).sum() < 0.01


@pytest.mark.parametrize("name", ["widefield", "confocal"])
def test_a_deep_point_stays_in_its_slice_and_keeps_its_light(name):
    stack = torchtv.io.Metadata("tiff", np.dtype("u2"), 16, "ZYX", (81, 24, 24))
    settings = "na=1.4,wavelength=0.52,spacing=0.2/0.1/0.1,sample=1.33,depth=20"
    settings += ",excitation=0.488" * (name == "confocal")
    kernel = named.parse(f"{name}:{settings}").kernel(stack, None)[0]
    half, centre = len(kernel) // 2, kernel.shape[1] // 2
    axis = kernel[:, centre, centre]
    assert abs(axis.argmax() - half) <= 1 and axis[half] > 0.98 * axis.max()
    model = getattr(psf, name)
    whole = model((81, 1, 1), (0.2, 0.1, 0.1), sample=1.33, depth=20, centre="peak")
    assert whole[40 - half : 41 + half].sum() > 0.97


def test_a_pinhole_runs_from_the_product_of_two_spots_to_the_lasers_own():
    grid = (7, 33, 33), (0.15, 0.02, 0.02)
    laser, emitted = (psf.widefield(*grid, wavelength=w) for w in (0.488, 0.52))
    closed, wide = (psf.confocal(*grid, pinhole=size) for size in (0.0, 8.0))
    assert (closed - laser * emitted / (laser * emitted).sum()).abs().sum() < 0.01
    assert (wide - laser).abs().sum() < 0.01


@pytest.mark.parametrize("model", [psf.widefield, psf.confocal])
def test_gradients_by_the_optics(model):
    def centre(na, wavelength, sample, depth):
        kernel = model((3, 5, 5), (0.3, 0.1, 0.1), na, wavelength, sample=sample, depth=depth)
        return kernel[:, 2, 2:4]

    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (1.2, 0.53, 1.4, 2)]
    assert torch.autograd.gradcheck(centre, values, eps=1e-4, atol=2e-3, rtol=0.03)


def test_tune_fits_the_aperture():
    scene = torch.rand(1, 1, 8, 8).kron(torch.ones(4, 4))
    data = Blur(psf.widefield((9, 9), 0.08, 1.1), "periodic")(scene)

    def restore(image, na):
        return torchtv.deblur(image, psf.widefield((9, 9), 0.08, na), 1e-4, boundary="periodic")

    fitted = unrolled.tune(restore, data, target=scene, na=1.25, learn="na")
    assert float(fitted["na"]) == pytest.approx(1.1, abs=0.03)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"na": 1.6}, "na must lie"), ({"wavelength": 520}, "one unit"), ({"depth": -1}, "depth")],
)
def test_impossible_optics(keywords, message):
    with pytest.raises(ValueError, match=message):
        psf.widefield((5, 9, 9), (0.2, 0.1, 0.1), **keywords)


def test_rescale_gives_the_model_on_the_new_grid():
    fine = psf.widefield((45, 45, 45), (0.05, 0.04, 0.04))
    coarse = psf.rescale(fine, (0.05, 0.04, 0.04), (0.05, 0.12, 0.12))
    assert (coarse - psf.widefield((45, 15, 15), (0.05, 0.12, 0.12))).abs().sum() < 0.01


def test_beads_give_their_psf():
    rng, grid = np.random.default_rng(0), np.indices((24, 96, 96))
    widths = np.array([2.0, 1.3, 1.3])[:, None, None, None]

    def spot(centre):
        return np.exp(-(((grid - np.reshape(centre, (3, 1, 1, 1))) / widths) ** 2).sum(0) / 2)

    places = [
        rng.uniform(-1, 1, 3) + np.array([12, y, x]) for y in (16, 48, 80) for x in (16, 48, 80)
    ]
    light = sum(rng.uniform(500, 2000) * spot(place) for place in [*places, (12, 19, 19)])
    stack = rng.poisson(100 + light).astype(float)
    stack[12, 32, 32] = 9000
    expected = spot((12, 48, 48))[5:20, 42:55, 42:55]
    found = psf.from_points(stack, (15, 13, 13)).numpy()
    assert np.abs(found - expected / expected.sum()).sum() < 0.06
    with pytest.raises(ValueError, match="found no bead or star"):
        psf.from_points(rng.normal(size=(64, 64)), 9)


def test_a_cameras_offset_is_found_and_allowed_for():
    scene, kernel = 2 + 300 * torch.rand(6, 6).pow(3).kron(torch.ones(20, 20)), psf.gaussian(1.5)
    light = 2 * torch.poisson(Blur(kernel, "reflect")(scene))
    found, info = torchtv.deblur(light + 400, kernel, noise="poisson", return_info=True)
    assert info.settings["offset"] == pytest.approx(400, abs=8)
    given = torchtv.deblur(light + 400, kernel, 0.02, noise="poisson", offset=400)
    torch.testing.assert_close(given, torchtv.deblur(light, kernel, 0.02, noise="poisson") + 400)
    assert found.min() >= info.settings["offset"] - 1e-3


def write_ome(path, data, axes, spacing, **more):
    sizes = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", spacing, strict=True)}
    tifffile.imwrite(path, data, metadata={"axes": axes, **sizes, **more}, photometric="minisblack")


def test_a_time_series_with_two_dyes_takes_one_command(cli):
    spacing, scene = (0.3, 0.1, 0.1), torch.full((2, 2, 7, 16, 16), 20.0)
    scene[..., 2:5, 5:11, 5:11] = 900
    kernels = psf.widefield((7, 17, 17), spacing, 1.2, [0.45, 0.67], 1.333)
    data = Blur(kernels, "reflect", ndim=3)(scene).round().numpy().astype("u2")
    write_ome("in.ome.tif", data, "TCZYX", spacing, Channel={"EmissionWavelength": [450, 670]})
    refused = cli("deblur in.ome.tif -o out.ome.tif --psf widefield")
    assert refused.status == 1 and "does not state its na" in refused.errors[0]
    optics = (
        "--psf widefield:na=1.2,immersion=water --save-psf psf.npy -w 1e-6 --tol 0 --max-iter 60"
    )
    assert cli(f"deblur in.ome.tif -o out.ome.tif {optics}").status == 0
    np.testing.assert_allclose(np.load("psf.npy"), kernels, atol=1e-6)
    with tifffile.TiffFile("out.ome.tif") as file:
        result, pixels = (
            file.asarray(),
            tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"],
        )
        assert file.series[0].axes == "TCZYX" and result.shape == data.shape
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeX"]) == (0.3, 0.1)
    assert result.sum() == pytest.approx(data.sum(), rel=0.1)
    same = {"ndim": 3, "spacing": (3, 1, 1), "regularizer": "channelwise", "tol": 0, "max_iter": 60}
    np.testing.assert_allclose(result, 65535 * torchtv.deblur(data, kernels, 1e-6, **same), atol=1)
    assert np.abs(result - scene.numpy()).mean() < np.abs(data - scene.numpy()).mean()


@pytest.mark.parametrize("step", [0.2, 0])  # or none is stated
def test_a_measured_psf_is_put_on_the_images_voxels(cli, step):
    write_ome("in.ome.tif", np.random.rand(5, 16, 16).astype("f4"), "ZYX", (0.2, 0.12, 0.12))
    fine = psf.widefield((3, 15, 15), (0.2, 0.04, 0.04)).numpy()
    write_ome("psf.ome.tif", fine, "ZYX", (step, 0.04, 0.04))
    call = "deblur in.ome.tif -o out.tif --psf psf.ome.tif --save-psf used.npy -w 0.1"
    assert cli(call).status == 0
    expected = psf.widefield((3, 5, 5), (0.2, 0.12, 0.12))
    assert np.abs(np.load("used.npy")[0] - expected.numpy()).sum() < 0.01


@pytest.mark.filterwarnings("default::torchtv.ConvergenceWarning")  # it stops at its step limit
def test_the_real_bead_comes_out_hollow(cli, shared_data):
    folder = shared_data / "microscope" / "bead"
    # The middle of the stack and of its psf, whose transforms cost a fifth as much.
    data = tifffile.imread(folder / "data.tif")[8:-8, 14:-14, 14:-14]
    tifffile.imwrite("data.tif", data)
    tifffile.imwrite("psf.tif", tifffile.imread(folder / "kernel.tif")[8:-8, 16:-16, 16:-16])
    assert cli("deblur data.tif -o out.tif --psf psf.tif").status == 0
    result = tifffile.imread("out.tif")
    assert result.shape == data.shape and result.dtype == data.dtype
    equator = result.sum((1, 2)).argmax()
    centre = np.reshape(ndimage.center_of_mass(data[equator] > data.max() / 2), (2, 1, 1))
    radius = np.hypot(*(np.indices(data.shape[1:]) - centre))
    before, after = (
        x[equator][radius < 2].mean() / x[equator][abs(radius - 4) < 0.7].mean()
        for x in (data, result)
    )
    assert before > 0.8 and after < 0.5
    assert result.sum() == pytest.approx(data.sum(), rel=0.15)

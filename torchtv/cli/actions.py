"""What each command does to one file: read it, call the task, and write the result."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

import torch
from torch import Tensor

import torchtv
from torchtv import io
from torchtv.calls.info import Info
from torchtv.calls.solving import gap_unwanted
from torchtv.cli import pictures, strengths
from torchtv.cli.batch import Files, Report, refuse_overwrite
from torchtv.cli.options import Run
from torchtv.cli.task_options import (
    FitsOptions,
    Keywords,
    MapOptions,
    ModelOptions,
    SolverOptions,
    TileOptions,
    decomposition,
)
from torchtv.files.policy import file_keywords, natural_ndim, psf_ndim
from torchtv.io.formats import format_for, is_zarr
from torchtv.large.disk import sources
from torchtv.large.layout import is_large
from torchtv.psf.named import Named
from torchtv.typing import JpegModel

_PICTURE_TILE = 768  # at the default of 1024, a tile needs as much memory as a 12-megapixel picture

P = ParamSpec("P")
Action = Callable[Concatenate["Actions", Files, P], Report]


def _at_each_strength(action: Action[P]) -> Action[P]:
    @functools.wraps(action)
    def call(self: "Actions", files: Files, /, *args: P.args, **kwargs: P.kwargs) -> Report:
        def work(own: Files, modelling: ModelOptions) -> Report:
            return action(replace(self, modelling=modelling), own, *args, **kwargs)

        if len(self.modelling.strengths) > 1 and self._is_streamed(files):
            raise ValueError("an image that is streamed takes one --strength; compare on a crop")
        return strengths.at_each(work, self.modelling, self.run)(files)

    return call


@dataclass(frozen=True)
class Actions:
    """The commands' work, under the options that they share."""

    run: Run
    solving: SolverOptions
    modelling: ModelOptions = field(default_factory=ModelOptions)
    tiling: TileOptions = field(default_factory=TileOptions)
    fits: FitsOptions = field(default_factory=FitsOptions)

    def __post_init__(self) -> None:
        self._keywords()  # a wrong call stops before the first file

    @_at_each_strength
    def denoise(self, files: Files, ndim: int | None) -> Report:
        return self._restore(files, "denoise", ndim=ndim)

    @_at_each_strength
    def deblur(
        self,
        files: Files,
        psf: Tensor | Named | str,
        boundary: str,
        offset: float | None = None,
        save_psf: Path | None = None,
        aberration: str | list[float] | None = None,
    ) -> Report:
        own = {"psf": psf, "boundary": boundary, "offset": offset, "aberration": aberration}
        return self._restore(files, "deblur", save_psf, **own)

    @_at_each_strength
    def zoom(self, files: Files, factor: float, psf: Tensor | None) -> Report:
        image = pictures.load(files, self.run, self.fits)
        *depth, height, width = image.data.shape[1:]
        self.run.limits.check_shape(*depth, round(factor * height), round(factor * width))
        return self._saved(files, image, *self._call("zoom", image, factor=factor, psf=psf))

    @_at_each_strength
    def inpaint(self, files: Files, mask: str | None, ndim: int | None) -> Report:
        return self._restore(files, "inpaint", mask=mask, ndim=ndim)

    @_at_each_strength
    def demosaic(
        self,
        files: Files,
        pattern: str | None,
        psf: Tensor | None,
        linear: bool,
        exposure: float | None,
        aberration: str | list[float] | None = None,
    ) -> Report:
        own: Keywords = {"pattern": pattern, "psf": psf, "aberration": aberration}
        if pattern is not None and self._is_streamed(files):
            return self._restore(files, "demosaic", None, **own, ndim=2)
        image = pictures.load(files, self.run)
        own |= {"linear": linear or None, "exposure": exposure}
        report = self._saved(files, image, *self._call("demosaic", image, **own))
        if (sensor := image.metadata.sensor) and sensor.pattern:
            return {"pattern": "/".join(sensor.pattern)} | report
        return report

    @_at_each_strength
    def resample(
        self,
        files: Files,
        shape: tuple[int, int] | None,
        zoom: float,
        world: MapOptions | None = None,
        **own: object,
    ) -> Report:
        from torchtv.cli import maps  # it loads much of SciPy

        world = world or MapOptions()
        samples = io.read_samples(
            files.source, limits=self.run.limits, columns=world.names, x_first=bool(world.cell)
        )
        if world.cell is not None:
            return maps.grid(
                files, self.run, samples, world, own | self._keywords(samples.full_scale)
            )
        positions, (height, width) = samples.positions, maps.pixel_grid(samples, shape)
        self.run.limits.check_shape(round(zoom * height), round(zoom * width))
        result, info = self._function("resample")(
            pictures.to_device(samples.values.float(), self.run),
            pictures.to_device(positions, self.run),
            (height, width),
            zoom=zoom,
            **own,
            **self._keywords(samples.full_scale),
        )
        run, format = self.run, format_for(files.target)
        if format.depths and (bits := _bits_of_levels(samples.values)):
            warnings.warn(f"values are taken as {bits}-bit levels; TIFF keeps them", stacklevel=1)
            result = result / (2**bits - 1)
            if bits == 16 and run.bits is None and 16 in format.depths:
                run = replace(run, bits="16")
        result = result.reshape(-1, *result.shape[-2:])
        pictures.write(files.target, run, result)
        pictures.draw(files, run, None, result, info)
        return pictures.report(info, samples.full_scale)

    @_at_each_strength
    def dejpeg(self, files: Files, model: JpegModel) -> Report:
        image = pictures.load(files, self.run)
        answer = self._call("dejpeg", image, model=model, limits=self.run.limits)
        return self._saved(files, image, *answer)

    def decompose(self, files: Files, model: str | None, psf: Tensor | None) -> Report:
        refuse_overwrite(texture_path := files.beside("texture"), self.run.force)
        image = pictures.load(files, self.run)
        chosen = decomposition(model, image.metadata.full_scale) if model else None
        (cartoon, texture), info = self._call("decompose", image, model=chosen, psf=psf)
        pictures.write(texture_path, self.run, texture)
        report = self._saved(files, image, cartoon, info)  # last, since it may replace the input
        return report | {"texture": str(texture_path), "weight": None}

    def _restore(self, files: Files, name: str, save_psf: Path | None = None, **own: Any) -> Report:
        """A task that can also be streamed."""
        if self._is_streamed(files):
            metadata = sources.describe(files.source, limits=self.run.limits)
            info = self._streamed(files, name, metadata, own)
            report = pictures.report(info, metadata.full_scale)
        else:
            image = pictures.load(files, self.run, self.fits)
            if own.get("mask") is not None:
                own["mask"] = io.read_mask(own["mask"], like=image, limits=self.run.limits)
            if name == "denoise" and self._suits_tiles(image):
                own["tile"] = _PICTURE_TILE
            result, info = self._call(name, image, **own)
            report = self._saved(files, image, result, info)
        if save_psf is not None:
            pictures.write_psf(save_psf, torch.as_tensor(info.psf))
        return report

    def _suits_tiles(self, image: io.Image) -> bool:
        """A large picture under the default model, for which tiles save half the memory."""
        model = replace(self.modelling, strength="1")
        is_default = model == ModelOptions() and self.solving == SolverOptions()
        is_picture = image.data.ndim == 3 and len(image.data) <= 3 and image.data.is_cpu
        return is_default and is_picture and is_large(image.data) and not self.run.plot

    def _call(self, name: str, image: io.Image, **own: object) -> tuple[Any, Info]:
        return self._function(name)(image, **self._given(image.metadata, own))

    def _saved(self, files: Files, image: io.Image, result: io.Image, info: Info) -> Report:
        pictures.write(files.target, self.run, result)
        pictures.draw(files, self.run, image.data, result.data, info)
        return pictures.report(info, image.metadata.full_scale)

    def _is_streamed(self, files: Files) -> bool:
        if files.source.is_dir() and not is_zarr(files.source):
            return False
        is_remote = self.tiling.scheduler is not None
        can_stream = not self.run.plot and find_spec("dask") is not None
        always = is_remote or (self.tiling.tile is not None and can_stream)
        if sources.suits(files.source, files.target, limits=self.run.limits, always=always):
            return True
        if is_remote:
            raise ValueError("--scheduler needs a TIFF or Zarr file at both ends")
        return False

    def _streamed(self, files: Files, name: str, metadata: io.Metadata, own: Keywords) -> Info:
        from torchtv import streaming

        run, keywords = self.run, self._given(metadata, own)
        if self.fits != FitsOptions():
            raise ValueError(
                "an image that is streamed from disk takes no --hdu, --series or noise map"
            )
        if run.plot:
            warnings.warn("an image that is streamed from disk gets no --plot", stacklevel=1)
        ndim = keywords.get("ndim", natural_ndim(metadata))
        if isinstance(psf := keywords.get("psf"), Named):
            keywords["psf"] = psf = psf.kernel(metadata, None)
        if name == "deblur":
            ndim = psf_ndim(psf, metadata)
        info = streaming.stream(
            getattr(torchtv, name),
            files.source,
            files.target,
            scheduler=self.tiling.scheduler,
            device=run.device,
            bit_depth=run.bit_depth,
            keep_units=run.keep_units,
            limits=run.limits,
            **file_keywords(metadata, ndim, keywords),
        )
        return replace(info, psf=psf) if isinstance(psf, Tensor) else info

    def _given(self, metadata: io.Metadata, own: Keywords) -> dict[str, Any]:
        """The task's keywords that the command line gives, for data on the scale of `io.read`."""
        keywords: dict[str, Any] = own | self._keywords(metadata.full_scale)
        if keywords.get("offset") is not None:
            keywords["offset"] /= metadata.full_scale
        keywords["tile"] = self.tiling.tile or own.get("tile")
        return {name: value for name, value in keywords.items() if value is not None}

    def _function(self, name: str) -> Callable[..., tuple[Any, Info]]:
        return gap_unwanted()(getattr(torchtv, name))

    def _keywords(self, full_scale: float = 1.0) -> Keywords:
        shown = {"return_info": True, "progress": not self.run.quiet}
        return self.modelling.keywords(full_scale) | self.solving.keywords() | shown


def _bits_of_levels(values: Tensor) -> int | None:
    """The depth of which these samples seem to be levels; None if they lie about [0, 1]."""
    peak = float(values.max())
    if peak > 2 * 65535:
        raise ValueError(f"values reach {peak:g}, which only TIFF and NPY can hold")
    return None if peak <= 2 else 8 if peak < 2 * 255 else 16

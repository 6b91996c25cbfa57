"""The options that become a task's keywords. One that is not given keeps the task's default."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, TypeVar, get_args

import typer

from torchtv.typing import Noise, RegularizerName, RuleName, SolverName

T = TypeVar("T")
Keywords = dict[str, object]


def listed(choices: object) -> str:
    """The names of a `Literal`, for a help or an error text."""
    return ", ".join(get_args(choices))


def finite(value: T) -> T:
    """Refuse NaN and infinity, which are floats to the parser."""
    if isinstance(value, float) and not math.isfinite(value):
        raise typer.BadParameter(f"{value} is not a finite number")
    return value


_model = partial(typer.Option, metavar="X", rich_help_panel="Model", callback=finite)
_solver = partial(typer.Option, metavar="X", rich_help_panel="Solver", callback=finite)
_large = partial(typer.Option, rich_help_panel="Large images")
_fits = partial(typer.Option, rich_help_panel="Which image of a file, and maps of its noise")
_map = partial(typer.Option, rich_help_panel="Maps")

Ndim = Annotated[
    int | None,
    _model(
        metavar="2|3",
        min=2,
        max=3,
        help="For a stack: 2 treats each slice alone, 3 the volume. By default 3 if the file "
        "names a Z axis.",
    ),
]
Aberration = Annotated[
    str | None,
    _model(
        metavar="auto|R,G,B",
        help="Also undo colour fringes towards the corners: each channel's magnification, or auto.",
    ),
]
Factor = Annotated[
    float,
    typer.Option(min=1, metavar="X", callback=finite, help="How many times wider and taller."),
]
Strength = Annotated[
    str,
    _model(
        metavar="X[,X...]",
        help="A factor on the automatic weight: 2 smooths more, 0.5 less. Several, as in "
        "0.5,1,2,4, also save NAME.strength-X.EXT, and NAME.strengths.png to compare them.",
    ),
]


@dataclass(frozen=True)
class ModelOptions:
    """What to minimise. Amounts of light are in the file's own levels, the weight is not."""

    weight: Annotated[
        str,
        _model(
            "--weight",
            "-w",
            metavar="W",
            help="A number (larger smooths more; for levels scaled to 0..1), or a rule: "
            f"{listed(RuleName)}.",
        ),
    ] = "auto"
    sigma: Annotated[
        float | None,
        _model(min=0, help="The noise's standard deviation in the file's levels: 25 in 8 bits."),
    ] = None
    noise: Annotated[
        str | None,
        _model(metavar="KIND", help=f"{listed(Noise)}. By default the first."),
    ] = None
    gain: Annotated[
        float | None, _model(min=0, help="For Poisson noise, the file's levels for one photon.")
    ] = None
    regularizer: Annotated[
        str | None,
        _model(
            metavar="NAME",
            help=f"{listed(RegularizerName)}. NAME:X sets a parameter, as in huber:2. "
            "By default lumachroma for RGB.",
        ),
    ] = None
    mu: Annotated[
        float | None, _model(min=0, help="For lumachroma, the weight of colour against brightness.")
    ] = None
    radius: Annotated[
        float | None,
        _model(min=0, help="In place of a weight: the residual's norm, in the file's levels."),
    ] = None
    bounds: Annotated[
        tuple[float, float] | None,
        _model(metavar="LOW HIGH", help="Keep the result between these levels; inf is allowed."),
    ] = None
    strength: Strength = "1"

    @property
    def strengths(self) -> list[float]:
        values = sorted({_amount(text, "--strength") for text in self.strength.split(",")})
        if values[0] == 0 or len({f"{value:g}" for value in values}) < len(values):
            raise typer.BadParameter("expected distinct numbers above 0", param_hint="--strength")
        return values

    def keywords(self, full_scale: float = 1.0) -> Keywords:
        """The keywords for data whose value 1 stands for ``full_scale`` levels."""
        self._check_together()
        levels = {"sigma": self.sigma, "gain": self.gain, "radius": self.radius}
        return _given(
            weight=None if self.weight == "auto" else self._weight(),
            noise=self.noise and _choice(self.noise, get_args(Noise), "--noise"),
            regularizer=self._regularizer(full_scale),
            mu=self.mu,
            strength=None if self.strengths == [1] else self.strengths[0],
            bounds=self.bounds and tuple(level / full_scale for level in self.bounds),
            **{name: level / full_scale for name, level in levels.items() if level is not None},
        )

    def _check_together(self) -> None:
        if self.gain is not None and (self.noise or "").lower() != "poisson":
            raise typer.BadParameter("it belongs to --noise poisson", param_hint="--gain")
        if self.radius is not None and self.weight != "auto":
            raise typer.BadParameter("give it or --weight, not both", param_hint="--radius")
        if self.strengths != [1] and (self.weight.lower() != "auto" or self.radius is not None):
            problem = "it scales the automatic weight, so give no --weight or --radius"
            raise typer.BadParameter(problem, param_hint="--strength")
        if self.bounds and not self.bounds[0] <= self.bounds[1]:
            raise typer.BadParameter("LOW must not exceed HIGH", param_hint="--bounds")

    def _weight(self) -> float | str:
        if self.weight.lower() in get_args(RuleName):
            return self.weight.lower()
        return _amount(self.weight, "--weight", f" or one of {listed(RuleName)}")

    def _regularizer(self, full_scale: float) -> object:
        from torchtv.models.plug_and_play import Learned
        from torchtv.models.regularizers import REGULARIZERS

        classes = REGULARIZERS | {"learned": Learned}
        units = {"huber": full_scale, "tgv": 1.0}
        return self.regularizer and _named(self.regularizer, classes, units, "--regularizer")


@dataclass(frozen=True)
class SolverOptions:
    """How to minimise it."""

    solver: Annotated[
        str | None,
        _solver(metavar="NAME", help=f"{listed(SolverName)}. By default, what suits."),
    ] = None
    tol: Annotated[
        float | None,
        _solver(min=0, help="The error allowed, as a share of the image's range. Default 0.001."),
    ] = None
    max_iter: Annotated[int | None, _solver(metavar="N", min=1, help="The most steps.")] = None

    def keywords(self) -> Keywords:
        solver = self.solver and _choice(self.solver, get_args(SolverName), "--solver")
        return _given(solver=solver, tol=self.tol, max_iter=self.max_iter)


@dataclass(frozen=True)
class TileOptions:
    """How to split an image that is too large to solve at once."""

    tile: Annotated[
        int | None,
        _large(
            metavar="N",
            min=8,
            help="Solve in overlapping tiles of this side. Zarr and very large TIFF files always "
            "are, from disk to disk.",
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        _large(metavar="ADDRESS", help="Solve the tiles on this dask.distributed cluster."),
    ] = None


@dataclass(frozen=True)
class FitsOptions:
    """Which image of a file to take, and how noisy each of its pixels is."""

    hdu: Annotated[
        str | None,
        _fits(metavar="NAME|N", help="The image of a FITS file. By default its first of science."),
    ] = None
    series: Annotated[
        str | None,
        _fits(
            metavar="NAME|N",
            help="The scene, position, series or variable of a file with several. By default the "
            "first.",
        ),
    ] = None
    weight_map: Annotated[
        str | None,
        _fits(
            metavar="FILE",
            help="Each pixel's inverse variance; 0 is missing. A FITS file's own extension, such "
            "as WHT, VAR or ERR, is used by default.",
        ),
    ] = None
    variance_map: Annotated[str | None, _fits(metavar="FILE", help="Or each pixel's variance.")] = (
        None
    )

    def __post_init__(self) -> None:
        if self.weight_map and self.variance_map:
            raise typer.BadParameter(
                "give it or --weight-map, not both", param_hint="--variance-map"
            )


@dataclass(frozen=True)
class MapOptions:
    """Samples in the world's coordinates, and the grid to put them on."""

    columns: Annotated[
        str | None,
        _map(metavar="X,Y,VALUE", help="The names of x, y and the value, if not the usual ones."),
    ] = None
    cell: Annotated[
        float | None,
        _map(
            metavar="SIZE",
            callback=finite,
            help="A cell's side in the file's units. Then x runs east and y north, and the "
            "result is a GeoTIFF.",
        ),
    ] = None
    crs: Annotated[
        str | None,
        _map(metavar="NAME", help="Such as EPSG:32611. For longitude and latitude, EPSG:4326."),
    ] = None
    extent: Annotated[
        tuple[float, float, float, float] | None,
        _map(metavar="WEST EAST SOUTH NORTH", help="The grid's edges. By default, all samples."),
    ] = None
    max_distance: Annotated[
        float | None,
        _map(metavar="X", callback=finite, help="Leave cells this far from any sample blank."),
    ] = None

    @property
    def names(self) -> list[str] | None:
        return None if self.columns is None else [name.strip() for name in self.columns.split(",")]

    def check(self, shape: tuple[int, int] | None, zoom: float) -> None:
        if self.names is not None and (len(self.names) < 3 or not all(self.names)):
            raise typer.BadParameter(
                "expected the names of x, y and the value", param_hint="--columns"
            )
        if self.cell is None and (self.crs or self.extent or self.max_distance is not None):
            raise typer.BadParameter(
                "--crs, --extent and --max-distance need it", param_hint="--cell"
            )
        if self.cell is not None and (shape or zoom != 1 or self.cell <= 0):
            problem = "it must be above 0, and takes the place of --shape and --zoom"
            raise typer.BadParameter(problem, param_hint="--cell")


def magnifications(text: str | None) -> str | list[float] | None:
    """What ``--aberration`` gives."""
    if text is None or text.lower() == "auto":
        return text and "auto"
    return [_amount(part, "--aberration", " or auto") for part in text.split(",")]


def decomposition(text: str, full_scale: float = 1.0) -> object:
    """What ``decompose --model`` names."""
    from torchtv.models.decomposing import DECOMPOSITIONS

    units = {"meyer": full_scale, "osv": full_scale, "l1": 1.0, "g1": 1.0, "stripes": full_scale}
    return _named(text, DECOMPOSITIONS, units, "--model")


def _named(
    text: str, classes: Mapping[str, Callable[..., object]], units: Mapping[str, float], option: str
) -> object:
    """``NAME`` as it is, or ``NAME:NUMBER`` as that class with the number over its unit."""
    name, colon, value = text.partition(":")
    name = _choice(name, classes, option)
    if colon and name not in units:
        raise typer.BadParameter(f"{name} takes no number", param_hint=option)
    try:
        return classes[name](_amount(value, option) / units[name]) if colon else name
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def _given(**values: object) -> Keywords:
    return {name: value for name, value in values.items() if value is not None}


def _choice(text: str, names: Collection[str], option: str) -> str:
    if text.lower() not in names:
        raise typer.BadParameter(f"{text} is not one of {', '.join(names)}", param_hint=option)
    return text.lower()


def _amount(text: str, option: str, otherwise: str = "") -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    problem = f"expected a number from 0 up{otherwise}, not {text}"
    raise typer.BadParameter(problem, param_hint=option)

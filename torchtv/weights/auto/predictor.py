"""The network that reads the settings for denoising off the data (after Kofler et al., 2023).

It sees only the logarithms of local filter energies, less their mean, and adds that mean to its
outputs. So they follow the data's scale exactly, and ignore its offset and sign.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchtv._base.ranges import robust_range
from torchtv._base.tensors import is_fusable, per_image, tiny
from torchtv.operators.transforms.colour import opponent

STRIDE = 16
"""The coarsest cell's side. Sheets are a multiple of it."""

_FLOOR = 1e-10  # an energy that is rounding error, in data of unit range
_MAIN, _SIDE = (12, 8, 8), (4, 4, 4)  # filters at each scale
_FINE, _LEVELS, _HEADS, _SHARED = 6, 5, 2, 16
_WIDTHS = (24, 32, 48)
_BRIGHTEST = 20.0  # ranges: more would only sway what is read elsewhere


class Sheets(NamedTuple):
    """Images as `(B, sheets, planes, H, W)`, of unit range. A volume's slices are its sheets.

    Attributes:
        main: The luminance, or all channels.
        chroma: Colour's other two planes.
        depth: A volume's second differences from slice to slice.
        known: One plane, 0 at missing samples.
        traits: `(B, 3)`: the log of the number of channels, 1 for a volume, the log of its step.
    """

    main: Tensor
    chroma: Tensor | None
    depth: Tensor | None
    known: Tensor | None
    traits: Tensor


class Context(NamedTuple):
    """What the whole of each image tells any part of it. With this, the network is local.

    Attributes:
        reference: `(B,)`: the mean log amplitude of the finest detail.
        brightness: `(B, 2)`: its mean and its deviation.
        pooled: `(B, 1 + levels, features)`: of the whole, and of each level of brightness.
    """

    reference: Tensor
    brightness: Tensor
    pooled: Tensor


class Prediction(NamedTuple):
    """Logarithms of settings, in the units of the sheets.

    Attributes:
        weights: `(B, sheets, 2, H / 2, W / 2)`: for Huber's function, and for total variation.
        noise: `(B, sheets, 1, H / 8, W / 8)`: the noise's deviation.
        alive: The same cells' shares of samples that are known and not constant.
        delta: `(B,)`: Huber's.
        chroma: `(B, 2)`: the chrominance's weight over the luminance's, for both regularisers.
    """

    weights: Tensor
    noise: Tensor
    alive: Tensor
    delta: Tensor
    chroma: Tensor
    context: Context


class _Bank(nn.Module):
    """Zero-mean filters on a pyramid."""

    def __init__(self, counts: tuple[int, ...]) -> None:
        super().__init__()
        orders = torch.tensor([(4, 4), (0, 4), (4, 0), (2, 2), (0, 1), (1, 0), (1, 1), (3, 3)])
        orders = torch.cat([orders, torch.tensor([(0, 2), (2, 0), (1, 3), (3, 1)])])
        waves = torch.cos(math.pi * orders[..., None] * (torch.arange(5) + 0.5) / 5)
        cosines = waves[:, None, 0, :, None] * waves[:, None, 1, None, :]
        self.filters = nn.ParameterList(cosines[:count].clone() / 3 for count in counts)

    def forward(self, sheets: Tensor) -> list[Tensor]:
        """Each scale's energies, averaged over the planes, at no more than half the size."""
        planes, x = sheets.shape[2], sheets.flatten(0, 2)[:, None]
        energies = []
        for scale, taps in enumerate(self.filters):
            x = F.avg_pool2d(x, 2) if scale else x
            taps = taps - taps.mean((2, 3), keepdim=True)
            taps = taps / taps.square().sum((2, 3), keepdim=True).sqrt()
            padded = F.pad(x, (2, 2, 2, 2), "reflect" if min(x.shape[2:]) > 2 else "replicate")
            energy = _energy(padded, _last(taps), 1 if scale else 2)
            energies.append(energy.unflatten(0, (-1, planes)).mean(1) if planes > 1 else energy)
        return energies


def _energy(padded: Tensor, taps: Tensor, pool: int) -> Tensor:
    """Pooled squares of the responses."""
    if is_fusable(padded, taps):
        from torchtv.kernels.energies import energies

        return energies(padded, taps, pool)
    x = F.conv2d(padded, taps)
    return F.avg_pool2d(x * x, pool) if pool > 1 else x * x


def _last(tensor: Tensor) -> Tensor:
    return tensor.to(memory_format=torch.channels_last)


def _conv(inputs: int, outputs: int, side: int = 3) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, side, padding=side // 2)


def _doubled(x: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=2, mode="bilinear")


def _shrunk(x: Tensor) -> Tensor:
    return torch.cat([F.avg_pool2d(x, 2), F.max_pool2d(x, 2)], 1)


class Predictor(nn.Module):
    """Filter energies, a small U-Net, and attention over the whole image and by brightness."""

    def __init__(self) -> None:
        super().__init__()
        a, b, c = _WIDTHS
        self.main, self.chroma, self.depth = _Bank(_MAIN), _Bank(_SIDE), _Bank(_SIDE)
        self.enter = _conv(sum(_MAIN) + _FINE + 1, a, 1)
        self.enter_chroma, self.enter_depth = (nn.Conv2d(12, a, 1, bias=False) for _ in range(2))
        self.enter_traits = nn.Linear(3, a, bias=False)
        self.down = nn.ModuleList([_conv(a, a), _conv(2 * a, b, 1), _conv(b, b)])
        self.bottom = nn.ModuleList([_conv(2 * b, c, 1), _conv(c, c), _conv(c, c), _conv(c, b, 1)])
        self.attend = _conv(b, _HEADS * (1 + _SHARED), 1)
        self.recall = _conv(2 * _HEADS * _SHARED, b, 1)
        self.up = nn.ModuleList([_conv(b, b), _conv(b, b, 1), _conv(b, a, 1), _conv(a, a)])
        self.whole, self.lift = _conv(b, 5, 1), _conv(a, 10, 1)
        self.fine = nn.ModuleList([_conv(_FINE + 4, 8), _conv(8, 8, 1), _conv(8, 2, 1)])

    def forward(self, sheets: Sheets, context: Context | None = None) -> Prediction:
        count = sheets.main.shape[1]

        def spread(values: Tensor) -> Tensor:
            return values.repeat_interleave(count, 0)[..., None, None]

        def cells(maps: Tensor) -> Tensor:
            """`(B, channels, cells)`, over all sheets."""
            return maps.unflatten(0, (-1, count)).transpose(1, 2).flatten(2)

        full, half, quarter = self.main(sheets.main)
        coarse = [F.avg_pool2d(full, 2), F.avg_pool2d(half, 2), quarter]
        finest = coarse[0][:, :4].detach().mean(1, keepdim=True)
        known = torch.ones_like(finest)
        if sheets.known is not None:
            known = F.avg_pool2d(sheets.known.flatten(0, 1), 4)
        alive = known * finest / (finest + 10 * _FLOOR) + 1e-6
        light = F.avg_pool2d(sheets.main.flatten(0, 1).mean(1, keepdim=True), 8).clamp(-1, 1)
        if context is None:
            reference = cells(alive * (finest + _FLOOR).log()).sum((1, 2)) / 2
            reference = reference / cells(alive).sum((1, 2))
            brightness = torch.stack([cells(light).mean((1, 2)), cells(light).std((1, 2))], 1)
        else:
            reference, brightness, _ = context
        inverse = spread((-2 * reference[:, None]).exp())

        def logs(energies: Tensor) -> Tensor:
            """From 0, where there is next to nothing, through 2 at the reference."""
            return (energies * (3e3 * inverse)).log1p() / 4

        def side(bank: nn.Module, planes: Tensor) -> Tensor:
            first, second, third = bank(planes)
            return logs(torch.cat([F.avg_pool2d(first, 2), F.avg_pool2d(second, 2), third], 1))

        fine = logs(full[:, :_FINE]) - 2
        x = [logs(torch.cat(coarse, 1)) - 2, F.avg_pool2d(fine, 2), 2 - 2 * known]
        x = self.enter(_last(torch.cat(x, 1))) + spread(self.enter_traits(sheets.traits))
        if sheets.chroma is not None:
            x = x + self.enter_chroma(side(self.chroma, sheets.chroma))
        if sheets.depth is not None:
            x = x + self.enter_depth(side(self.depth, sheets.depth))
        x = x + self.down[0](x.relu())
        y = self.down[1](_shrunk(x))
        y = y + self.down[2](y.relu())
        z = self.bottom[0](_shrunk(y))
        z = z + self.bottom[2](self.bottom[1](z.relu()).relu())
        y = y + _doubled(self.bottom[3](z))

        centre, deviation = spread(brightness).split(1, 1)
        levels = ((light - centre) / (1.5 * deviation + 1e-4)).tanh()
        knots = torch.linspace(-1, 1, _LEVELS, device=x.device).to(x)[:, None, None]
        members = (1 - (levels - knots).abs() * (_LEVELS - 1) / 2).relu()
        alive = F.avg_pool2d(alive, 2)
        if context is None:
            context = Context(reference, brightness, _pooled(cells(self.attend(y)), cells(members)))
        pooled = context.pooled.repeat_interleave(count, 0)
        alike = torch.einsum("nkhw,nkf->nfhw", members, pooled[:, 1:])
        y = y + self.recall(torch.cat([alike, pooled[:, 0, :, None, None].expand_as(alike)], 1))
        y = y + self.up[1](self.up[0](y.relu()).relu())
        x = x + _doubled(self.up[2](y))
        x = x + self.up[3](x.relu())

        lifted = _doubled(self.lift(x))
        detail = self.fine[0](_last(torch.cat([fine, logs(half[:, 4:]) - 2], 1))) + lifted[:, 2:]
        weights = lifted[:, :2] + self.fine[2](self.fine[1](detail.relu()).relu())
        weights = torch.cat([weights[:, :1], weights[:, :1] + weights[:, 1:] / 2], 1)
        whole = self.whole(y)
        share = (3 * cells(whole[:, 1:2]).tanh() + cells(alive).log()).softmax(2)
        numbers = (share * cells(whole[:, 2:])).sum(2)
        base = spread(reference[:, None])
        maps = (base + 8 * (weights / 4).tanh(), base + 2 * whole[:, :1], alive)
        weights, noise, alive = (value.unflatten(0, (-1, count)) for value in maps)
        delta = reference - 2 + 2 * numbers[:, 0]
        return Prediction(weights, noise, alive, delta, 3 * (numbers[:, 1:] / 2).tanh(), context)


def _pooled(attended: Tensor, members: Tensor) -> Tensor:
    """Attention's means over all cells, and over those at each level of brightness."""
    scores, values = attended.unflatten(1, (_HEADS, -1)).split([1, _SHARED], 2)
    members = F.pad(members + 0.01, (0, 0, 1, 0), value=1)
    shares = (4 * (scores / 2).tanh()).exp() * members[:, None]
    return (shares @ values.mT / shares.sum(3, keepdim=True)).transpose(1, 2).flatten(2)


def as_sheets(images: Tensor, known: Tensor | None, step: float, *, is_colour: bool) -> Sheets:
    """From `(B, C, *size)` of unit range. `step` is a volume's, from slice to slice, in pixels."""
    height, width = images.shape[-2:]
    margins = (0, -width % STRIDE, 0, -height % STRIDE)
    mode = "reflect" if min(height, width) >= STRIDE else "replicate"  # a tile may be small

    def cut(values: Tensor) -> Tensor:
        values = values.transpose(1, 2) if values.ndim == 5 else values[:, None]
        padded = F.pad(values.flatten(0, 1), margins, mode) if any(margins) else values
        return padded.reshape(*values.shape[:3], *padded.shape[-2:])

    main, chroma, depth = cut(images.clamp(-_BRIGHTEST, _BRIGHTEST)), None, None
    if is_colour:
        main, chroma = opponent(main.flatten(0, 1)).unflatten(0, main.shape[:2]).split([1, 2], 2)
    if is_volume := main.shape[1] > 1:
        edged = torch.cat([main[:, 1:2], main, main[:, -2:-1]], 1)
        depth = edged.diff(2, 1) / 6**0.5
    if known is not None:
        known = known.expand(len(images), -1, *images.shape[2:]).to(images)
        known = cut(known.mean(1, keepdim=True))
    traits = [math.log(min(main.shape[2], 8)), is_volume, is_volume * math.log(step)]
    return Sheets(main, chroma, depth, known, images.new_tensor(traits).expand(len(images), -1))


def enlarged(maps: Tensor, size: torch.Size) -> Tensor:
    """One of a prediction's `(B, sheets, h, w)` weights, as a `(B, 1, *size)` map."""
    maps = _doubled(maps.exp())[..., : size[-2], : size[-1]]
    return maps[:, None] if len(size) == 3 else maps


def unit_scale(images: Tensor) -> tuple[Tensor, Tensor]:
    """The `(B, C)` middles of the channels' ordinary values, and the `(B,)` widest range."""
    low, high = robust_range(images, 2, tight=True)
    span = (high - low).amax(1)
    return (low + high) / 2, span.clamp_min(tiny(span))


def standardised(images: Tensor, middle: Tensor, span: Tensor) -> Tensor:
    images = images - middle.reshape(*middle.shape, *[1] * (images.ndim - 2))
    return (images / per_image(span, images)).clamp(-1e4, 1e4).float()

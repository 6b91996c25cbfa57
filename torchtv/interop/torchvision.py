"""Denoising as a torchvision v2 transform."""

from typing import Unpack

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchtv.calls.options import Options, TaskOptions
from torchtv.io.pixels.levels import to_stored
from torchtv.tasks.denoise import denoise
from torchtv.weights.base import Weight

_Picture = Tensor | PIL.Image.Image
_PLAIN_MODES = ("L", "RGB", "I", "I;16", "F")


class Denoise(v2.Transform):
    """`denoise` on each image and video frame of a sample; masks, boxes and labels pass through.

    Results keep their input's class and type: integers are rounded and clipped, and a PIL image
    keeps its mode and alpha. `weight` and `keywords` are those of `denoise`, so they refer to
    unsigned integers as scaled to [0, 1].
    """

    def __init__(self, weight: Weight = "auto", **keywords: Unpack[TaskOptions]) -> None:
        super().__init__()
        if Options(**keywords).return_info or keywords.keys() & {"ndim", "channel_axis"}:
            raise ValueError("a transform takes no return_info, ndim or channel_axis")
        self.weight, self.keywords = weight, keywords

    def transform(self, inpt: _Picture, params: dict[str, object]) -> _Picture:
        if isinstance(inpt, PIL.Image.Image):
            return self._on_picture(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._on_tensor(inpt.as_subclass(Tensor)), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._on_tensor(inpt)

    def _on_tensor(self, image: Tensor) -> Tensor:
        batch = image[None, None].flatten(0, -4)
        keywords = self.keywords | {"channel_axis": 1}
        result = denoise(batch, self.weight, **keywords).reshape(image.shape)
        if result.dtype == image.dtype:
            return result
        levels = to_stored(result.numpy(force=True), image.new_empty(0).numpy(force=True).dtype)
        return torch.from_numpy(levels).to(image.device)

    def _on_picture(self, picture: PIL.Image.Image) -> PIL.Image.Image:
        if picture.mode in ("LA", "RGBA"):
            result = self._on_picture(picture.convert(picture.mode[:-1]))
            result.putalpha(picture.getchannel("A"))
            return result
        if picture.mode not in _PLAIN_MODES:
            raise ValueError(f'a PIL image of mode {picture.mode} needs .convert("RGB") first')
        samples = np.array(picture)
        planes = torch.from_numpy(np.atleast_3d(samples)).movedim(-1, 0)
        denoised = self._on_tensor(planes).movedim(0, -1).numpy(force=True)
        result = PIL.Image.fromarray(denoised.reshape(samples.shape))
        result.info = dict(picture.info)
        return result

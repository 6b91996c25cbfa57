import pickle

import numpy as np
import PIL.Image
import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchtv
from torchtv.interop import Denoise


def test_only_images_and_videos_are_denoised(device):
    image = torch.randint(256, (3, 12, 16), dtype=torch.uint8, device=device)
    video = torch.rand(2, 2, 3, 8, 4, device=device)
    sample = {
        "image": tv_tensors.Image(image),
        "video": tv_tensors.Video(video),
        "mask": tv_tensors.Mask(image[0]),
        "boxes": tv_tensors.BoundingBoxes([[0, 0, 5, 5]], format="XYXY", canvas_size=(12, 16)),
        "label": torch.tensor(3),
    }
    result = pickle.loads(pickle.dumps(v2.Compose([Denoise(0.1)])))(sample)
    assert [type(value) for value in result.values()] == [type(value) for value in sample.values()]
    assert all(result[name] is sample[name] for name in ("mask", "boxes", "label"))
    assert torch.equal(result["image"], (255 * torchtv.denoise(image, 0.1)).round().byte())
    frame = torchtv.denoise(video[1, 0], 0.1, channel_axis=0)
    torch.testing.assert_close(result["video"][1, 0], frame, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((), "u1"), ((2,), "u1"), ((3,), "u1"), ((4,), "u1"), ((), "u2"), ((), "i4"), ((), "f4")],
)
def test_pictures_keep_their_mode_and_alpha(shape, dtype):
    samples = np.random.default_rng(0).integers(0, 255, (10, 14, *shape)).astype(dtype)
    picture = PIL.Image.fromarray(samples)
    assert np.array_equal(Denoise(0)(picture), samples)
    smooth = Denoise(30.0)(picture)
    assert smooth.mode == picture.mode
    assert np.atleast_3d(smooth)[..., 0].std() < 0.7 * samples.std()
    if picture.mode.endswith("A"):
        assert np.array_equal(smooth.getchannel("A"), samples[..., -1])


def test_a_palette_is_refused():
    with pytest.raises(ValueError, match="mode P"):
        Denoise()(PIL.Image.new("P", (8, 8)))


def test_it_runs_in_loader_workers():
    images, transform = torch.rand(2, 1, 16, 16), Denoise(0.1)
    expected = transform(images[0]), transform(images[1])
    loader = torch.utils.data.DataLoader(images, None, num_workers=1, collate_fn=transform)
    torch.testing.assert_close(tuple(loader), expected)

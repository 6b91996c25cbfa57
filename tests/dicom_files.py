"""Small DICOM files, and what pydicom makes of them."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, uid

AXIAL = [1, 0, 0, 0, 1, 0]


def noise(*shape, mean=1000):
    return np.random.default_rng(0).normal(mean, 20, shape).round()


def item(**values):
    dataset = Dataset()
    for name, value in values.items():
        setattr(dataset, name, value)
    return dataset


def instance(path, stored, kind=uid.MRImageStorage, bits=12, **values):
    dataset = item(SOPClassUID=kind, **{"SeriesInstanceUID": "1.2.3"} | values)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    stored = stored.astype("u2") if stored.dtype.kind == "f" else stored
    dataset.set_pixel_data(stored, "MONOCHROME2", bits)
    Path(path).parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return dataset


def plane(height, turn=AXIAL):
    return {
        "ImagePositionPatient": [0, 0, height],
        "ImageOrientationPatient": turn,
        "PixelSpacing": [1, 1],
    }


def enhanced(path, stored, heights, times=None, **values):
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[1, 1], SliceThickness=4)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
        MRImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY", "M", "NONE"])],
    )
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, float(z)])],
            FrameContentSequence=[item(TemporalPositionIndex=int(time))],
        )
        for z, time in zip(heights, [1] * len(heights) if times is None else times, strict=True)
    ]
    return instance(
        path,
        stored,
        uid.EnhancedMRImageStorage,
        ImageType=["ORIGINAL", "PRIMARY", "M", "NONE"],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=frames,
        **values,
    )


def values_of(path):
    dataset = pydicom.dcmread(path)
    return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)

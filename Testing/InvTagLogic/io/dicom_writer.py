"""The phantom as a scanner would export it."""

import numpy as np
import pydicom
from pydicom import uid

from .phantom import NAMES, STACK

TIMES_MS = (12.0, 30.5, 105.0)
PATIENT = {"PatientName": "Phantom^Gelatine", "PatientID": "ID4711", "PatientBirthDate": "19700203"}


def write_exam(folder, write=None, **options):
    for series, name in enumerate(NAMES):
        (write or write_classic)(folder / name, series, **options)


def write_classic(folder, series, stack=STACK, times_ms=TIMES_MS, each=lambda k, t: {}, slope=1, **fields):
    """A file per image, named SLICE_FRAME.dcm. Instance numbers run backwards, so they tell nothing."""
    files = []
    cine = stack.cine(series, len(times_ms)) / slope
    for k, t in np.ndindex(cine.shape[2:]):
        own = {"TriggerTime": times_ms[t], "InstanceNumber": 999 - len(files), "RescaleSlope": slope}
        own |= _plane(stack) | {"ImagePositionPatient": _position(stack, k), "RescaleIntercept": 0}
        header = _header(uid.MRImageStorage, series, stack) | own | fields | each(k, t)
        files.append(_save(folder / f"{k}_{t}.dcm", header, cine[:, :, k, t].T))
    return files


def write_enhanced(folder, series, stack=STACK, tags=None, **fields):
    """One file, with its images in no order."""
    cine = stack.cine(series, len(TIMES_MS))
    order = np.random.default_rng(series).permutation(list(np.ndindex(cine.shape[2:])))
    plane = _plane(stack)
    shared = _groups(
        PlaneOrientationSequence={"ImageOrientationPatient": plane.pop("ImageOrientationPatient")},
        PixelMeasuresSequence=plane,
        MRImagingModifierSequence=tags or {"Tagging": "LINE", "TagSpacingFirstDimension": 9.0},
    )
    per_frame = [
        _groups(
            PlanePositionSequence={"ImagePositionPatient": _position(stack, k)},
            CardiacSynchronizationSequence={"NominalCardiacTriggerDelayTime": TIMES_MS[t]},
            PixelValueTransformationSequence={"RescaleSlope": 0.5, "RescaleIntercept": -10},
        )
        for k, t in order
    ]
    header = _header(uid.EnhancedMRImageStorage, series, stack) | {
        "SeriesDescription": "cine",
        "NumberOfFrames": len(order),
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": per_frame,
    }
    return [_save(folder / "whole.dcm", header | fields, np.array([2 * cine[:, :, k, t].T + 20 for k, t in order]))]


def _header(kind, series, stack):
    return PATIENT | {
        "SOPClassUID": kind,
        "SOPInstanceUID": uid.generate_uid(),
        "StudyInstanceUID": "1.2.3",
        "SeriesInstanceUID": f"1.2.3.{series}",
        "SeriesNumber": 9 + series,
        "SeriesDescription": f"tagging {NAMES[series % 3]}",
        "StudyDate": "20200101",
        "StudyTime": "120000",
        "Modality": "MR",
        "ImageType": ["ORIGINAL", "PRIMARY", "M"],
        "RepetitionTime": 6,
        "EchoTime": 2,
        "Columns": stack.shape[0],
        "Rows": stack.shape[1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 12,
        "HighBit": 11,
        "PixelRepresentation": 0,
    }


def _plane(stack):
    return {
        "ImageOrientationPatient": (stack.affine[:3, :2] / stack.spacing_mm[:2]).T.ravel().round(6).tolist(),
        "PixelSpacing": stack.spacing_mm[1::-1].round(6).tolist(),
        "SliceThickness": round(0.75 * stack.spacing_mm[2], 3),
    }


def _position(stack, k):
    return (stack.affine @ [0, 0, k, 1])[:3].round(3).tolist()


def _dataset(fields):
    dataset = pydicom.Dataset()
    dataset.update(fields)
    return dataset


def _groups(**macros):
    return _dataset({name: [_dataset(fields)] for name, fields in macros.items()})


def _save(path, header, pixels):
    syntax = header.pop("syntax", uid.ExplicitVRLittleEndian)
    dataset = _dataset(header)
    dataset.add_new("PixelData", "OW", np.rint(pixels).astype("<u2").tobytes())
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian if syntax.is_compressed else syntax
    if syntax.is_compressed:
        dataset.compress(syntax)
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path

"""The stored pixels of a DICOM file, an image at a time, so that a large enhanced file is never held whole."""

from __future__ import annotations

import struct
import tempfile
import warnings
from collections.abc import Container, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom import encaps, uid

from ...core.errors import InputError
from .dicom_values import Attributes, read_header
from .scan import damaged

_DESCRIBE_PIXELS = ("Rows", "Columns", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation")
_ITEM = (0xFFFE, 0xE000)
_IMAGE_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP")  # JPEG and JPEG-LS; JPEG 2000, bare and boxed


def read_images(path: Path, wanted: Container[int] | None = None) -> Iterator[np.ndarray]:
    """Each image, or those with the wanted indices, as (rows, columns): before rescaling, and with air dark."""
    try:
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):
                header, values = read_header(file)
            syntax = uid.UID(values["TransferSyntaxUID"] or uid.ImplicitVRLittleEndian)
            count, found = int(values["NumberOfFrames"] or 1), 0
            for content in _stored_images(path, file, values, syntax, count):
                if wanted is None or found in wanted:
                    is_packed = syntax.is_compressed
                    image = (
                        _decompressed(path, header, syntax, content) if is_packed else _plain(values, syntax, content)
                    )
                    yield _with_air_dark(image, values)
                found += 1
            if found != count:
                raise EOFError(f"it has {found} of {count} images")
    except InputError:
        raise
    except Exception as error:  # pydicom raises errors of many kinds on a broken file
        raise damaged(path, error) from error


def _with_air_dark(image: np.ndarray, values: Attributes) -> np.ndarray:
    """MONOCHROME1 counts down from black: the top of the stored range or, where that lies far off, of the image."""
    if values["PhotometricInterpretation"] != "MONOCHROME1":
        return image
    top, low, high = 2 ** (values["BitsStored"] - values["PixelRepresentation"]) - 1, int(image.min()), int(image.max())
    return (top if top - high < (high - low) / 4 else high) - image.astype(np.int64)


def _stored_images(path: Path, file: BinaryIO, values: Attributes, syntax: uid.UID, count: int) -> Iterator[bytes]:
    size = values["Rows"] * values["Columns"] * values["BitsAllocated"] // 8
    if syntax.is_deflated:
        pixels = pydicom.dcmread(path).PixelData
        yield from (pixels[n * size : (n + 1) * size] for n in range(count))
        return
    element = _exactly(file, 8)
    if element[:4] not in (b"\xe0\x7f\x10\x00", b"\x7f\xe0\x00\x10"):
        raise ValueError("its pixels are not whole numbers")
    length = _exactly(file, 4) if element[4:6] in (b"OB", b"OW", b"UN") and not any(element[6:]) else element[4:]
    if syntax.is_compressed:
        yield from _encapsulated_images(file, syntax, count)
    elif int.from_bytes(length, "little" if syntax.is_little_endian else "big") >= count * size:
        yield from (_exactly(file, size) for _ in range(count))


def _encapsulated_images(file: BinaryIO, syntax: uid.UID, count: int) -> Iterator[bytes]:
    """An image may be split into fragments. The table of offsets is often empty, so go by how an image begins."""
    fragments = _fragments(file)
    next(fragments)
    image = next(fragments)
    for fragment in fragments:
        if count > 1 and (syntax == uid.RLELossless or fragment.startswith(_IMAGE_STARTS)):
            yield image
            image = b""
        image += fragment
    yield image


def _fragments(file: BinaryIO) -> Iterator[bytes]:
    while (item := struct.unpack("<HHI", _exactly(file, 8)))[:2] == _ITEM:
        yield _exactly(file, item[2])


def _exactly(file: BinaryIO, size: int) -> bytes:
    content = file.read(size)
    if len(content) < size:
        raise EOFError("its pixels end early")
    return content


def _plain(values: Attributes, syntax: uid.UID, content: bytes) -> np.ndarray:
    order, sign = "<" if syntax.is_little_endian else ">", "i" if values["PixelRepresentation"] else "u"
    image = np.frombuffer(content, f"{order}{sign}{values['BitsAllocated'] // 8}").reshape(values["Rows"], -1)
    spare = values["BitsAllocated"] - (values["BitsStored"] or values["BitsAllocated"])
    return (image << spare) >> spare  # the spare bits may hold an overlay


def _decompressed(path: Path, header: pydicom.Dataset, syntax: uid.UID, content: bytes) -> np.ndarray:
    image = pydicom.Dataset()
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = syntax
    for key in filter(header.__contains__, _DESCRIBE_PIXELS):
        image.add(header[key])
    image.SamplesPerPixel, image.PhotometricInterpretation = 1, "MONOCHROME2"
    image.add_new("PixelData", "OB", encaps.encapsulate([content]))
    image["PixelData"].is_undefined_length = True
    with warnings.catch_warnings(action="ignore"):
        if syntax == uid.RLELossless:
            return image.pixel_array
        return _decoded_by_gdcm(path, image, syntax)


def _decoded_by_gdcm(path: Path, image: pydicom.Dataset, syntax: uid.UID) -> np.ndarray:
    """SimpleITK carries every JPEG decoder, where pydicom would need a plug-in for each."""
    image.SOPClassUID = image.file_meta.MediaStorageSOPClassUID = uid.SecondaryCaptureImageStorage
    image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
    image.is_little_endian, image.is_implicit_VR = True, False
    with tempfile.TemporaryDirectory() as folder:
        name = str(Path(folder, "image.dcm"))
        pydicom.dcmwrite(name, image, write_like_original=False)
        try:
            return sitk.GetArrayFromImage(sitk.ReadImage(name, imageIO="GDCMImageIO")).reshape(image.Rows, -1)
        except RuntimeError as error:
            raise InputError(
                f"{path} cannot be decompressed ({syntax.name}). Export it again, without compression."
            ) from error

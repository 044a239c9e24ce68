"""Attributes of a DICOM image, wherever in its functional groups they lie and however their numbers are written."""

from __future__ import annotations

import re
from functools import cache, lru_cache
from typing import Any, BinaryIO

import pydicom
from pydicom import uid
from pydicom.filereader import read_dataset

from .scan import number_within

_GROUP_MACROS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "CardiacSynchronizationSequence",
    "MRImageFrameTypeSequence",
    "MREchoSequence",
    "MRModifierSequence",
    "MRImagingModifierSequence",
)
_PHILIPS_MACROS = (0x2005140E, 0x2005140F)
_GE_CREATOR, _GE_IMAGE_TYPE = 0x00430010, 0x0043102F
_PIXEL_DATA = (0x7FE00008, 0x7FE00009, 0x7FE00010)
_RARE_SYNTAXES = (None, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian)
_PLAIN_TEXT = ("AS", "CS", "DA", "DS", "DT", "IS", "TM", "UI")
_ENCODED_TEXT = ("LO", "PN", "SH")
_ESCAPE = b"\x1b"


class Attributes:
    """Those of several data sets, the first of which prevails.

    Simple values are taken from the stored bytes: pydicom refuses decimal commas, and its checks cost most of the time.
    """

    def __init__(self, *places: pydicom.Dataset, behind: Attributes | None = None) -> None:
        self._places = [(place, {int(tag): stored for tag, stored in place.items()}) for place in places]
        self._places += behind._places if behind else []

    _places: list[tuple[pydicom.Dataset, dict[int, Any]]]

    def __getitem__(self, keyword: str) -> Any:
        tag, kind = _entry(keyword)
        for place, elements in self._places:
            if tag in elements and (value := _value(place, elements[tag], kind)) not in (None, "", []):
                return value
        return None

    def text(self, keyword: str) -> str:
        value = self[keyword]
        if type(value) is str:
            return value
        if isinstance(value, pydicom.multival.MultiValue):
            return "\\".join(map(str, value))
        return "" if value is None else str(value)

    def words(self, keyword: str) -> set[str]:
        return {word.strip() for word in self.text(keyword).upper().split("\\")} - {""}

    def numbers(self, keyword: str) -> tuple[float, ...]:
        return _decimals(self.text(keyword))

    def number(self, *keywords: str) -> float | None:
        for value in map(self.__getitem__, keywords):
            if value is not None and (number := number_within(value, -1e30, 1e30)) is not None:
                return number
        return None


def read_header(file: BinaryIO) -> tuple[pydicom.Dataset, Attributes]:
    """Up to the pixels, with the meta information among the attributes. Mostly twice as fast as dcmread."""
    if file.read(132)[128:] == b"DICM":
        meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
        syntax, start = Attributes(meta)["TransferSyntaxUID"], file.tell()
        if syntax not in _RARE_SYNTAXES and file.read(2) == b"\x08\0":
            file.seek(start)
            is_implicit = syntax == uid.ImplicitVRLittleEndian
            header = read_dataset(file, is_implicit, True, stop_when=lambda tag, *_: int(tag) in _PIXEL_DATA)
            return header, Attributes(header, meta)
    file.seek(0)
    whole = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    return whole, Attributes(whole, whole.file_meta)


def _value(place: pydicom.Dataset, element: Any, kind: str) -> Any:
    stored = element.value
    if isinstance(stored, bytes):
        if kind in _PLAIN_TEXT or (kind in _ENCODED_TEXT and stored.isascii() and _ESCAPE not in stored):
            return stored.decode("latin-1").strip(" \0")
        if kind == "US" and len(stored) == 2:
            return int.from_bytes(stored, "little" if element.is_little_endian else "big")
    return place[element.tag].value


def macros(group: pydicom.Dataset | None) -> list[pydicom.Dataset]:
    tags = (_entry(name)[0] for name in _GROUP_MACROS)
    return [] if group is None else [group[tag][0] for tag in tags if tag in group and group[tag].value]


def private_macros(group: pydicom.Dataset | None) -> list[pydicom.Dataset]:
    found = [] if group is None else [group[tag] for tag in _PHILIPS_MACROS if tag in group]
    return [element[0] for element in found if element.VR == "SQ" and element.value]


def is_ge_magnitude(header: pydicom.Dataset) -> bool:
    """GE marks phase (1), real (2) and imaginary (3) images in a private attribute alone. Other makers pass."""
    if _GE_IMAGE_TYPE not in header:
        return True
    maker = header[_GE_CREATOR].value if _GE_CREATOR in header else header.get("Manufacturer")
    value = header[_GE_IMAGE_TYPE].value
    kind = int.from_bytes(value[:2], "little") if isinstance(value, bytes) else value
    return "GE" not in str(maker).upper() or kind not in (1, 2, 3)


@cache
def _entry(keyword: str) -> tuple[int, str]:
    tag = int(pydicom.tag.Tag(keyword))
    return tag, pydicom.datadict.dictionary_VR(tag)


@lru_cache(maxsize=256)
def _decimals(text: str) -> tuple[float, ...]:
    """A comma stands for the decimal point, or for the backslash where there are points and no backslashes."""
    parts = re.split(r"[,/]", text) if "." in text and "\\" not in text else text.replace(",", ".").split("\\")
    return tuple(float(part) for part in parts if part.strip())

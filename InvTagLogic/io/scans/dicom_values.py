"""Attributes of a DICOM image, wherever in its functional groups they lie and however their numbers are written."""

from __future__ import annotations

import re
from functools import cache, lru_cache
from typing import Any

import pydicom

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
_PLAIN_TEXT = ("AS", "CS", "DA", "DS", "DT", "IS", "TM", "UI")


class Attributes:
    """Those of several data sets, the first of which prevails.

    Plain text is taken from the stored bytes: pydicom refuses decimal commas, and its checks cost most of the time.
    """

    def __init__(self, *places: pydicom.Dataset, behind: Attributes | None = None) -> None:
        self._behind = behind
        self._places: dict[int, list[pydicom.Dataset]] = {}
        for place in places:
            for tag in place.keys():  # noqa: SIM118 (a data set iterates over its parsed elements)
                self._places.setdefault(int(tag), []).append(place)

    def __getitem__(self, keyword: str) -> Any:
        tag, is_plain = _entry(keyword)
        for place in self._places.get(int(tag), ()):
            stored = place.get_item(tag).value if is_plain else None
            value = stored.decode("latin-1").strip(" \0") if isinstance(stored, bytes) else place[tag].value
            if value is not None and value != "" and value != []:
                return value
        return None if self._behind is None else self._behind[keyword]

    def text(self, keyword: str) -> str:
        value = self[keyword]
        if isinstance(value, pydicom.multival.MultiValue):
            return "\\".join(map(str, value))
        return "" if value is None else str(value)

    def words(self, keyword: str) -> set[str]:
        return {word.strip() for word in self.text(keyword).upper().split("\\")} - {""}

    def numbers(self, keyword: str) -> tuple[float, ...]:
        return _decimals(self.text(keyword))

    def number(self, *keywords: str) -> float | None:
        numbers = (number_within(self.text(keyword) or None, -1e30, 1e30) for keyword in keywords)
        return next((number for number in numbers if number is not None), None)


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
def _entry(keyword: str) -> tuple[pydicom.tag.BaseTag, bool]:
    tag = pydicom.tag.Tag(keyword)
    return tag, pydicom.datadict.dictionary_VR(tag) in _PLAIN_TEXT


@lru_cache(maxsize=256)
def _decimals(text: str) -> tuple[float, ...]:
    """A comma stands for the decimal point, or for the backslash where there are points and no backslashes."""
    parts = re.split(r"[,/]", text) if "." in text and "\\" not in text else text.replace(",", ".").split("\\")
    return tuple(float(part) for part in parts if part.strip())

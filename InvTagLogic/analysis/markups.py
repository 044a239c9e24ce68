"""Slicer's .mrk.json files."""

from __future__ import annotations

import copy
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError

SUFFIX = ".mrk.json"
MM_PER_UNIT = {"mm": 1.0, "um": 1e-3}
TO_LPS = {"LPS": (1.0, 1.0, 1.0), "RAS": (-1.0, -1.0, 1.0)}


@dataclass(frozen=True, eq=False)
class Markups:
    document: dict[str, Any]
    points_mm: list[np.ndarray]
    """For each markup, its placed control points: (points, 3) in LPS."""

    @staticmethod
    def read(path: Path) -> Markups:
        try:
            document = json.loads(path.read_text(encoding="utf-8-sig"))
            points_mm = [
                np.array([point["position"] for point in _placed(markup)], float).reshape(len(_placed(markup)), 3)
                * _scale(markup)
                for markup in document["markups"]
            ]
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from error
        except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
            raise InputError(f"{path} is not a markups file in mm. Save it from Slicer as {SUFFIX}.") from error
        if any(markup.get("type") in ("ROI", "Plane") for markup in document["markups"]):
            raise InputError(f"{path} holds a box or a plane, which cannot bend with tissue. Use points or a curve.")
        if not sum(map(len, points_mm)) or not all(np.isfinite(points).all() for points in points_mm):
            raise InputError(f"{path} holds no placed points, or a position that is not a number. Place them again.")
        return Markups(document, points_mm)

    @property
    def labels(self) -> list[str]:
        return [str(point.get("label", "")) for markup in self.document["markups"] for point in _placed(markup)]

    def text_with(self, points_mm: np.ndarray) -> str:
        """The same file with all its placed points, in order, at new positions."""
        document, positions = copy.deepcopy(self.document), iter(points_mm)
        for markup in document["markups"]:
            for point in _placed(markup):
                point["position"] = (next(positions) / _scale(markup)).tolist()
            # Lengths and angles are out of date now; Slicer measures them again when it loads the file.
            for measurement in markup.get("measurements", []):
                measurement.pop("value", None)
                measurement.pop("controlPointValues", None)
        return json.dumps(document, indent=2)


def _placed(markup: dict[str, Any]) -> list[dict[str, Any]]:
    return [point for point in markup.get("controlPoints", []) if point.get("positionStatus", "defined") == "defined"]


def _scale(markup: dict[str, Any]) -> np.ndarray:
    unit = markup.get("coordinateUnits", "mm")
    mm_per_unit = MM_PER_UNIT[unit if isinstance(unit, str) else unit[0]]
    return mm_per_unit * np.array(TO_LPS[markup.get("coordinateSystem", "LPS")])

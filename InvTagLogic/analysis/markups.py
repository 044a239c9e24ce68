"""Slicer's markups: .mrk.json, its exported tables, and the .fcsv of older versions."""

from __future__ import annotations

import copy
import csv
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..io.limits import MAX_MARKUP_BYTES, MAX_POINTS

SUFFIX = ".mrk.json"
MM_PER_UNIT = {"mm": 1.0, "um": 1e-3}
TO_LPS = {"LPS": (1.0, 1.0, 1.0), "RAS": (-1.0, -1.0, 1.0)}
_SUFFIXES = (SUFFIX, ".json", ".fcsv", ".csv", ".tsv")
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.0.json#"
)
_FCSV_SYSTEMS = {"0": "RAS", "1": "LPS", "RAS": "RAS", "LPS": "LPS"}


def markups_suffix(path: Path) -> str:
    return next((suffix for suffix in _SUFFIXES if path.name.lower().endswith(suffix)), "")


def is_markups(path: Path) -> bool:
    return bool(markups_suffix(path))


@dataclass(frozen=True, eq=False)
class Markups:
    document: dict[str, Any]
    points_mm: list[np.ndarray]
    """For each markup, its placed control points: (points, 3) in LPS."""

    @staticmethod
    def read(path: Path) -> Markups:
        try:
            document = _document(path)
            points_mm = [
                np.array([point["position"] for point in _placed(markup)], float).reshape(len(_placed(markup)), 3)
                * _scale(markup)
                for markup in document["markups"]
            ]
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from error
        except (
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            IndexError,
            RecursionError,
            OverflowError,
            csv.Error,
        ) as error:
            raise InputError(f"{path} is not a markups file in mm. Save it from Slicer as {SUFFIX}.") from error
        if any(markup.get("type") in ("ROI", "Plane") for markup in document["markups"]):
            raise InputError(f"{path} holds a box or a plane, which cannot bend with tissue. Use points or a curve.")
        if not sum(map(len, points_mm)) or not all(np.isfinite(points).all() for points in points_mm):
            raise InputError(f"{path} holds no placed points, or a position that is not a number. Place them again.")
        if (count := sum(map(len, points_mm))) > MAX_POINTS:
            raise InputError(f"{path} holds {count:,} points, and the limit is {MAX_POINTS:,}. Give fewer.")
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


def _document(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(MAX_MARKUP_BYTES + 1)
    if len(content) > MAX_MARKUP_BYTES:
        raise InputError(f"{path} is too large: the limit is {MAX_MARKUP_BYTES // 2**20} MB. Give fewer points.")
    text = content.decode(json.detect_encoding(content), "replace")
    if text.startswith("#") or markups_suffix(path) == ".fcsv":
        return _from_fcsv(path, text.splitlines())
    if markups_suffix(path) in (".csv", ".tsv"):
        return _from_table(path, text.splitlines())
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("{") or not text.strip():
            raise InputError(f"{path} is damaged or cut short ({error}). Copy or save it again.") from error
        raise


def _from_fcsv(path: Path, lines: list[str]) -> dict[str, Any]:
    comments = (line[1:].partition("=") for line in lines if line.startswith("#"))
    header = {key.strip(): value.strip() for key, _, value in comments}
    if header.get("CoordinateSystem") not in _FCSV_SYSTEMS:
        raise InputError(f"{path} does not say whether its positions are RAS or LPS. Save it from Slicer as {SUFFIX}.")
    points = []
    for row in csv.reader(line for line in lines if line.strip() and not line.startswith("#")):
        if not 12 <= len(row) <= 16:  # decimal commas split cells
            raise InputError(f"{path} is damaged or cut short: a row has {len(row)} cells. Save it again in Slicer.")
        if len(row) < 16 or row[14] == "2":  # placed
            points.append({"label": row[11], "position": [float(value) for value in row[1:4]]})
    return _point_list(points, _FCSV_SYSTEMS[header["CoordinateSystem"]])


def _from_table(path: Path, lines: list[str]) -> dict[str, Any]:
    """The columns' names tell the axes. A spreadsheet may have changed the separator and the decimal mark."""
    table = csv.DictReader(lines, delimiter=max(",;\t", key=lines[0].count))
    table.fieldnames = [name.strip().lower() for name in table.fieldnames or ()]
    axes = next((axes for axes in ("lps", "ras") if set(axes) <= set(table.fieldnames)), None)
    if axes is None:
        raise InputError(f"{path} has no columns l, p, s or r, a, s. Name them so, or save it from Slicer as {SUFFIX}.")
    points = []
    for row in table:
        if None in row or None in row.values():
            raise InputError(f"{path} is damaged or cut short in line {table.line_num}. Save it again.")
        if row.get("defined", "1").strip() != "0":
            position = [float(row[axis].replace(",", ".")) for axis in axes]
            points.append({"label": row.get("label", ""), "position": position})
    return _point_list(points, axes.upper())


def _point_list(points: list[dict[str, Any]], system: str) -> dict[str, Any]:
    return {"@schema": _SCHEMA, "markups": [{"type": "Fiducial", "coordinateSystem": system, "controlPoints": points}]}


def _placed(markup: dict[str, Any]) -> list[dict[str, Any]]:
    return [point for point in markup.get("controlPoints", []) if point.get("positionStatus", "defined") == "defined"]


def _scale(markup: dict[str, Any]) -> np.ndarray:
    unit = markup.get("coordinateUnits", "mm")
    mm_per_unit = MM_PER_UNIT[unit if isinstance(unit, str) else unit[0]]
    return mm_per_unit * np.array(TO_LPS[markup.get("coordinateSystem", "LPS")])

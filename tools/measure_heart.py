"""Score the wall and the numbers on simulated exams: python -m tools.measure_heart CASE RESULT [CASE RESULT ...]

Each CASE is from `invtag simulate --protocol exam`, and its RESULT from `invtag reconstruct CASE/tagged`.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from InvTagLogic.analysis.cardiac.folder import measure_heart
from InvTagLogic.analysis.cardiac.numbers import Heart
from InvTagLogic.analysis.tissue import nearest_values
from InvTagLogic.io.volumes import read_volume


def scores(case: Path, heart: Heart) -> dict[str, Any]:
    """Errors are found minus true."""
    truth, found = json.loads((case / "truth/parameters.json").read_text()), heart.global_numbers
    errors = {name: round(value - truth[name], 2) for name, value in found.items() if value and truth.get(name)}
    dice = {}
    for file in sorted(case.glob("truth/*_wall.nrrd")):
        name, true = file.name.removesuffix("_wall.nrrd"), read_volume(file)
        mask = next((plane.mask for plane in heart.planes if name in plane.name), None)
        wall = nearest_values(mask, true.grid.all_positions()) == 1 if mask else np.zeros(true.grid.shape)
        dice[name] = round(float(2 * (wall * true.voxels).sum() / (wall.sum() + true.voxels.sum())), 3)
    doubted = [row["aha"] for row in heart.segments if row["verdict"] != "good"]
    return {"errors": errors, "dice": dice, "doubted": doubted} | _weak_sector(truth.get("to_weak_sector_lps"), heart)


def _weak_sector(towards: list[float] | None, heart: Heart) -> dict[str, Any]:
    if towards is None:
        return {}
    rings = [one for one in heart.sections if one.is_ring]
    holding = [int(one.aha[(one.borders_mm[0, 0] @ towards).argmax()]) for one in rings]
    weakest = max(heart.segments, key=lambda row: row["circumferential_percent"] or -np.inf)
    return {"weak_sector_in": holding, "weakest": weakest["aha"]}


if __name__ == "__main__":
    for case, result in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        print(case, json.dumps(scores(Path(case), measure_heart(result, find_again=True))))

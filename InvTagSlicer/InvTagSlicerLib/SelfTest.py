"""How well a result in the scene follows the known motion of the samples."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import slicer

from InvTagLogic.io.volumes import read_volume

from .Conversions import FLIP
from .ResultNodes import ResultNodes

_EDGE_MM, _STEP_MM = 10, 4


def trueHeart(sampleFolder: Path) -> dict[str, Any]:
    return json.loads((sampleFolder / "truth/parameters.json").read_bytes())


def trackingErrorsMm(nodes: ResultNodes, sampleFolder: Path) -> tuple[np.ndarray, np.ndarray]:
    """For points in tissue: how far Slicer leaves them from the truth in the last frame, and how far they moved."""
    last = nodes.info["frames"] - 1
    cine, motion = (read_volume(sampleFolder / f"truth/{name}_{last:02}.nrrd") for name in ("cine", "motion"))
    inside = (slice(_EDGE_MM, -_EDGE_MM, _STEP_MM),) * 3
    isTissue = cine.voxels[inside] > 0.2 * cine.voxels.max()
    ends = cine.grid.all_positions()[inside][isTissue]
    starts = ends + motion.sample(ends)

    nodes.browser.SetSelectedItemNumber(last)
    markup = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode")
    slicer.util.updateMarkupsControlPointsFromArray(markup, starts * FLIP)
    markup.SetAndObserveTransformNodeID(nodes.referenceToFrame.GetID())
    landed = slicer.util.arrayFromMarkupsControlPoints(markup, world=True) * FLIP
    slicer.mrmlScene.RemoveNode(markup)
    return np.linalg.norm(landed - ends, axis=1), np.linalg.norm(starts - ends, axis=1)

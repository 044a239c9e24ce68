"""Measure the heart, correct its wall and share it, by the same commands as in a terminal."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path

import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from . import Engine, Walls
from .ExamNodes import ExamNodes
from .ResultNodes import ResultNodes
from .Steps import RunError, Steps
from .Views import Views


def isOfSlices(exam: ExamNodes) -> bool:
    """Those are measured unasked. Most volumes are heads, and searching one for a heart takes long."""
    return any(plane.info.get("strain", {}).get("in_plane") for plane in exam.planes)


def measure(exam: ExamNodes) -> Steps[None]:
    """With the walls as they are in the scene. If no heart is found, `exam.heartProblem` says so."""
    yield from _checked(exam)
    for plane in exam.planes:
        Walls.saveIfEdited(plane)
    exam.setHeart(None)
    try:
        with Engine.scratchFolder() as scratch:
            out = exam.folder / "heart.csv"
            yield from Engine.command(["cardiac", str(exam.folder), "--out", str(out), "--overwrite"], scratch)
    except RunError as error:
        exam.setHeart(None, problem=str(error))
        return
    _read(exam)
    for plane in exam.planes:
        Walls.reloadUnlessEdited(plane)
        yield None


def measureIfEdited(exam: ExamNodes) -> Steps[None]:
    """So that nothing is shared with a wall that the user has corrected since."""
    if any(map(Walls.isEdited, exam.planes)):
        yield from measure(exam)
        if exam.heartProblem:
            raise RunError(exam.heartProblem)


def readIfCurrent(exam: ExamNodes) -> None:
    """Numbers that the folder holds, unless a result or a wall has changed since."""
    with suppress(OSError, ValueError):
        sources = [plane.folder / name for plane in exam.planes for name in ("result.json", Walls.WALL_FILE)]
        changed = max(file.stat().st_mtime for file in sources if file.exists())
        if (exam.folder / "heart.json").stat().st_mtime >= changed:
            _read(exam)


def editWall(nodes: ResultNodes) -> slicer.vtkMRMLSegmentationNode:
    """Open the Segment Editor on frame 0, which the wall belongs to."""
    wall, views = Walls.wallOf(nodes), Views(nodes)
    nodes.browser.SetPlaybackActive(False)
    nodes.browser.SetSelectedItemNumber(0)
    views.setOverlay("none")
    views.arrange()
    wall.SetAndObserveTransformNodeID(None)
    wall.SetDisplayVisibility(True)
    slicer.util.selectModule("SegmentEditor")
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    editor.setSegmentationNode(wall)
    editor.setSourceVolumeNode(nodes.cine)
    editor.setCurrentSegmentID(wall.GetSegmentation().GetSegmentIdBySegmentName(Walls.WALL_SEGMENT))
    views.setSeries(views.series)  # the editor puts its source volume into every view
    return wall


def requireDicom(exam: ExamNodes) -> None:
    if not exam.dicomFiles:
        raise InputError(
            _(
                "The export takes its patient and study from the DICOM scans of this result, and none are known. "
                'Choose them under Tagged scans, and press "Show the chosen scans".'
            )
        )


def export(exam: ExamNodes, kind: str, out: Path, overwrite: bool) -> Steps[None]:
    """`kind` is a format of `invtag export`."""
    arguments = ["export", str(exam.folder), "--format", kind, "--out", str(out.absolute())]
    yield from _checked(exam)
    yield from measureIfEdited(exam)
    with Engine.scratchFolder() as scratch:
        arguments += Engine.listed(exam.dicomFiles, scratch) if kind == "dicom" else []
        yield from Engine.command(arguments + ["--overwrite"] * overwrite, scratch)


def _checked(exam: ExamNodes) -> Steps[None]:
    """Raises InputError unless the folder still holds the results that are shown."""
    for plane in exam.planes:
        yield from plane.reading()


def _read(exam: ExamNodes) -> None:
    exam.setHeart(json.loads((exam.folder / "heart.json").read_bytes()), (exam.folder / "heart.png").read_bytes())

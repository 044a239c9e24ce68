"""How long each action in the panel keeps Slicer's event loop waiting.

python -m tools.slicer_stalls exam DICOM   from the DICOM database, with the real engine
python -m tools.slicer_stalls head FOLDER  a volume of the paper's size, which is kept in FOLDER for the next time.
                                           Its result is known in closed form, and is handed over in place of a run.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PySide6 import QtCore
from scipy.spatial.transform import Rotation

from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.io.volumes import read_volume, write_volume
from Testing.InvTagSlicer.harness import slice_view
from Testing.InvTagSlicer.harness.application import add_views, application, load_module, use_folder
from Testing.InvTagSlicer.harness.dicom_module import load_study
from Testing.InvTagSlicer.harness.panel import Panel, settle
from Testing.InvTagSlicer.known import Body

LIMIT_S = 0.5
Actions = Iterator[tuple[str, Callable[[], object]]]


def longest_stall(action: Callable[[], object]) -> np.ndarray:
    """Seconds on the clock and of this process's CPU, between the beats of a timer that asks for one every 5 ms."""
    beats = []

    def beat() -> None:
        beats.append((time.perf_counter(), time.process_time()))

    timer = QtCore.QTimer(interval=5, timeout=beat)
    timer.start()
    beat()
    action()
    settle()
    beat()
    timer.stop()
    return np.diff(beats, axis=0).max(0)


def apply(panel: Panel) -> None:
    panel.click("applyButton")
    panel.finish()
    assert panel.text("stageLabel").startswith("Done"), panel.text("logText")


def viewing(panel: Panel) -> Actions:
    for label in ("Deformed grid", "Displacement", "Largest principal", "Arrows"):
        yield f"Overlay: {label}", lambda label=label: panel.choose("overlayBox", label)
    yield "Fitted tag lines", lambda: panel.click("tagLinesCheckBox")
    yield "Next frame", panel.logic.result.browser.SelectNextItem
    yield "Open result", lambda: panel.click("openResultButton", panel.logic.exam.folder)
    yield "Show the chosen scans", lambda: panel.click("addScansButton")


def exam(panel: Panel, dicom: Path) -> Actions:
    study = application._database._import(dicom)
    load_study(study, "5.12")
    yield "Enter the module, and trace the scene's scans", panel.widget.enter
    yield "Choose the study", lambda: panel.choose("studyBox", panel.control("studyBox").itemText(2))
    yield "New region", lambda: panel.click("addRegionButton")
    panel.choose("regionSelector", None)
    yield "Apply, to the bull's-eye", lambda: apply(panel)
    yield from viewing(panel)
    yield "Overlay: Confidence", lambda: panel.choose("overlayBox", "Confidence")
    yield "Correct the wall", lambda: panel.click("editWallButton")
    yield "Measure again", lambda: panel.click("measureButton")
    yield "Save movie", lambda: panel.click("movieButton", panel.logic.exam.folder / "movie.gif")
    yield "Export DICOM", lambda: panel.click("dicomButton", panel.logic.exam.folder.parent)


def write_head(folder: Path) -> None:
    """192 × 224 × 192 voxels of 1 mm, three series, six frames. Made at 2 mm and enlarged, since only size counts."""

    def enlarged(voxels: np.ndarray) -> Volume:
        fine = Grid.from_axes((192, 224, 192), np.eye(3), np.ones(3), [-0.5] * 3)
        return Volume(voxels.repeat(2, 0).repeat(2, 1).repeat(2, 2), fine)

    turns = [Rotation.from_rotvec([0, 0, n], degrees=True).as_matrix() for n in range(6)]
    grid, tags = Grid.from_axes((96, 112, 96), np.eye(3), np.full(3, 2.0), [0, 0, 0]), [[axis] for axis in np.eye(3)]
    body = Body(grid, 85, turns, [np.zeros(3)] * 6, tags, times_ms=(0, 20, 40, 60, 80, 100), contrasts=(0.8,) * 6)
    body.save(folder / "result")
    for file in [folder / "result/anatomy.nrrd", *folder.glob("result/cine/*.nrrd")]:
        write_volume(enlarged(read_volume(file).voxels), file)
    (folder / "tagged").mkdir(exist_ok=True)
    for series, frame in np.ndindex(3, 6):
        write_volume(enlarged(body.tagged(series, frame)), folder / f"tagged/{'ijk'[series]}_{frame}.nii")


def head(panel: Panel, folder: Path) -> Actions:
    if not (folder / "result/result.json").is_file():
        write_head(folder)
    engine = folder / "PythonSlicer"
    engine.write_text('#!/bin/sh\nwhile [ "$1" != --out ]; do shift; done\nmkdir -p "$2"; cp -r "$RESULT"/* "$2"\n')
    engine.chmod(0o755)
    os.environ.update(PATH=f"{folder}{os.pathsep}{os.environ['PATH']}", RESULT=str(folder / "result"))
    yield "Load folder", lambda: panel.click("loadFolderButton", folder / "tagged")
    yield "New region", lambda: panel.click("addRegionButton")
    panel.choose("regionSelector", None)
    yield "Apply, to the result", lambda: apply(panel)
    yield from viewing(panel)
    panel.logic.getParameterNode().GetScene().Clear()
    panel.logic.loadFolder(folder / "tagged")
    yield "Fill from scene, with volumes that have no files", lambda: panel.click("fillButton")
    yield "Apply, from the table", lambda: apply(panel)


def main(kind: str, path: str) -> int:
    add_views()
    load_module(Path(__file__).parents[1] / "InvTagSlicer")
    for view in ("Red", "Yellow"):
        slice_view.slice_node(view).SetDimensions(700, 700, 1)
        slice_view.open_view(view)
    worst = np.zeros(2)
    with tempfile.TemporaryDirectory() as folder:
        use_folder(folder)
        panel = Panel()
        print("clock    CPU")
        for name, action in {"exam": exam, "head": head}[kind](panel, Path(path).absolute()):
            stall = longest_stall(action)
            worst = np.maximum(worst, stall)
            print(f"{stall[0]:.2f} s  {stall[1]:.2f} s  {name}", flush=True)
            assert not panel.user.errors, panel.user.errors
    slice_view.close()
    print(f"{worst[0]:.2f} s  {worst[1]:.2f} s  Longest")
    return int(worst[1] > LIMIT_S)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

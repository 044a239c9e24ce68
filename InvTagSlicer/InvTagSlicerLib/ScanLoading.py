"""Bring tagged scans into the scene, from a folder or from the head that ships with the engine."""

from __future__ import annotations

from pathlib import Path
from uuid import uuid4

import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import read_volume

from .Conversions import volumeNode
from .Parameters import Column, InputTable
from .Patients import Owner
from .Scans import FRAME_TIME, SLICE_THICKNESS
from .Steps import Steps, finish, inThread


def loadFolder(folder: Path) -> tuple[InputTable, tuple[str, ...]]:
    """Through the engine's readers, because Slicer cannot load 4D NIfTI as a sequence. Also gives their warnings."""
    from InvTagLogic.io.loading import load_study

    study = load_study(folder)
    columns = []
    for series in study.series:
        volumes = [_frameNode(Volume(voxels, series.grid), series.name, n) for n, voxels in enumerate(series.frames)]
        for frame, node in enumerate(volumes):
            if study.frame_times_ms:
                node.SetAttribute(FRAME_TIME, str(float(study.frame_times_ms[frame])))
            if series.slice_thickness_mm:
                node.SetAttribute(SLICE_THICKNESS, str(float(series.slice_thickness_mm)))
        columns.append(Column(volumes=volumes))
    return _addToScene(columns, Owner.ofFile(study.series[0].files[0]), folder.name), study.warnings


def loadSample(scratch: Path, sizeMm: int, frames: int) -> InputTable:
    return finish(loadingSample(scratch, sizeMm, frames))


def loadingSample(scratch: Path, sizeMm: int, frames: int) -> Steps[InputTable]:
    """Needs only the packages that Slicer comes with. The scans and their truth are left in `scratch`."""
    from InvTagLogic.evaluation.sample import write_sample_scans

    tagged = yield from inThread(write_sample_scans, scratch, sizeMm, frames)
    columns = [Column() for _tag in "ijk"]
    for tag, column in zip("ijk", columns, strict=True):
        for frame in range(frames):
            volume = yield from inThread(read_volume, tagged / f"{tag}_{frame:02}.nii")
            column.volumes.append(_frameNode(volume, f"Tagged_{tag}", frame))
    return _addToScene(columns, None, "InvTag sample")


def writeSampleHeart(folder: Path, **changes: object) -> Path:
    """A simulated exam as DICOM, with its truth beside it. Returns the folder of the scans."""
    from InvTagLogic.evaluation.simulator.clinical.case import simulate_protocol
    from InvTagLogic.evaluation.simulator.clinical.settings import ProtocolSettings

    return simulate_protocol(folder, ProtocolSettings.of("exam", quick=True, **changes), overwrite=True)


def _frameNode(volume: Volume, seriesName: str, frame: int) -> slicer.vtkMRMLScalarVolumeNode:
    node = volumeNode(volume)
    node.SetName(f"{seriesName}_{frame:02}")
    return node


def _addToScene(columns: list[Column], owner: Owner | None, folderName: str) -> InputTable:
    scene = slicer.mrmlScene
    hierarchy = scene.GetSubjectHierarchyNode()
    folder = hierarchy.CreateFolderItem((owner or Owner(uuid4().hex, folderName)).item(), _("Tagged scans"))
    hierarchy.SetItemExpanded(folder, False)
    for node in (node for column in columns for node in column.volumes if node):
        node.SetName(scene.GenerateUniqueName(node.GetName()))
        scene.AddNode(node)
        node.CreateDefaultDisplayNodes()
        hierarchy.CreateItem(folder, node)
    slicer.util.setSliceViewerLayers(background=columns[0].volumes[0], foreground=None, label=None, fit=True)
    return InputTable(columns)

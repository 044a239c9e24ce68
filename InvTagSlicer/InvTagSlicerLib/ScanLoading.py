"""Bring tagged scans into the scene, from a folder or from the head that ships with the engine."""

from __future__ import annotations

from pathlib import Path

import slicer

from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import read_volume

from .Conversions import volumeNode
from .Parameters import Column, InputTable
from .Scans import FRAME_TIME, SLICE_THICKNESS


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
    return _addToScene(columns, folder.name), study.warnings


def loadSample(scratch: Path, sizeMm: int, frames: int) -> InputTable:
    """Needs only the packages that Slicer comes with. The scans and their truth are left in `scratch`."""
    from InvTagLogic.evaluation.sample import write_sample_scans

    tagged = write_sample_scans(scratch, sizeMm, frames)
    columns = [
        Column(None, [_frameNode(read_volume(tagged / f"{tag}_{n:02}.nii"), f"Tagged_{tag}", n) for n in range(frames)])
        for tag in "ijk"
    ]
    return _addToScene(columns, "InvTag sample")


def _frameNode(volume: Volume, seriesName: str, frame: int) -> slicer.vtkMRMLScalarVolumeNode:
    node = volumeNode(volume)
    node.SetName(f"{seriesName}_{frame:02}")
    return node


def _addToScene(columns: list[Column], folderName: str) -> InputTable:
    scene = slicer.mrmlScene
    hierarchy = scene.GetSubjectHierarchyNode()
    folder = hierarchy.CreateFolderItem(hierarchy.GetSceneItemID(), hierarchy.GenerateUniqueItemName(folderName))
    hierarchy.SetItemExpanded(folder, False)
    for node in (node for column in columns for node in column.volumes if node):
        node.SetName(scene.GenerateUniqueName(node.GetName()))
        scene.AddNode(node)
        node.CreateDefaultDisplayNodes()
        hierarchy.CreateItem(folder, node)
    slicer.util.setSliceViewerLayers(background=columns[0].volumes[0], foreground=None, label=None, fit=True)
    return InputTable(columns)

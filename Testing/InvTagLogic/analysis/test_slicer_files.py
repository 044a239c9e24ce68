"""Segmentations and markups that Slicer's own storage nodes wrote, and read back."""

import json
import subprocess
import sys

import pytest

from InvTagLogic import load_result
from InvTagLogic.analysis import carry_file, read_regions, region_curves

NAMES = ["Größe <b>=1", "overlapping"]
WRITE = """
import json, sys, slicer, vtk
from vtk.util.numpy_support import vtk_to_numpy

segmentation = slicer.vtkMRMLSegmentationNode()
slicer.vtkMRMLScene().AddNode(segmentation)
segmentation.GetSegmentation().SetSourceRepresentationName("Binary labelmap")
for name, left in zip(json.loads(sys.argv[1]), (-12, -9)):
    box = slicer.vtkOrientedImageData()
    box.SetExtent(left, left + 4, 1, 5, -2, 2)
    box.AllocateScalars(vtk.VTK_UNSIGNED_CHAR, 1)
    vtk_to_numpy(box.GetPointData().GetScalars())[:] = 1
    segment = slicer.vtkSegment()
    segment.SetName(name)
    segment.AddRepresentation("Binary labelmap", box)
    segmentation.GetSegmentation().AddSegment(segment)
points = slicer.vtkMRMLMarkupsFiducialNode()
points.AddControlPoint([-10, 3, 0], "tip")
for node, storage, name in (
    (segmentation, slicer.vtkMRMLSegmentationStorageNode(), "drawn.seg.nrrd"),
    (points, slicer.vtkMRMLMarkupsJsonStorageNode(), "drawn.mrk.json"),
):
    storage.SetFileName(name)
    assert storage.WriteData(node)
"""
READ = """
import json, numpy, slicer
from vtk.util.numpy_support import vtk_to_numpy

scene = slicer.vtkMRMLScene()
segmentation, points = slicer.vtkMRMLSegmentationNode(), slicer.vtkMRMLMarkupsFiducialNode()
for node, storage, name in (
    (segmentation, slicer.vtkMRMLSegmentationStorageNode(), "drawn_02.seg.nrrd"),
    (points, slicer.vtkMRMLMarkupsJsonStorageNode(), "drawn_02.mrk.json"),
):
    scene.AddNode(node)
    scene.AddNode(storage)
    storage.SetFileName(name)
    assert storage.ReadData(node)
centres = {points.GetNthControlPointLabel(0): list(points.GetNthControlPointPosition(0))}
for n in range(segmentation.GetSegmentation().GetNumberOfSegments()):
    segment = segmentation.GetSegmentation().GetNthSegment(n)
    box = segment.GetRepresentation("Binary labelmap")
    inside = numpy.flatnonzero(vtk_to_numpy(box.GetPointData().GetScalars()) == segment.GetLabelValue())
    centres[segment.GetName()] = numpy.mean([box.GetPoint(int(voxel)) for voxel in inside], 0).tolist()
print(json.dumps(centres))
"""


def in_slicer(script, folder, *arguments):
    run = subprocess.run([sys.executable, "-c", script, *arguments], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_slicers_files_give_curves_and_load_again_once_carried(stretched, tmp_path):
    in_slicer(WRITE, tmp_path, json.dumps(NAMES))
    result = load_result(stretched)
    rows = region_curves(result, read_regions(tmp_path / "drawn.seg.nrrd"))
    moved_mm = {row.region: row.mean for row in rows if row.frame == 2 and row.measure == "displacement"}
    assert moved_mm == pytest.approx({NAMES[0]: 6.0, NAMES[1]: 5.4}, abs=0.01)

    for name in ("drawn.seg.nrrd", "drawn.mrk.json"):
        carry_file(result, tmp_path / name, tmp_path)
    centres_ras = json.loads(in_slicer(READ, tmp_path).splitlines()[-1])
    assert centres_ras == {
        "tip": pytest.approx([-16, 3, 0], abs=0.01),
        NAMES[0]: pytest.approx([-16, 3, 0], abs=0.5),
        NAMES[1]: pytest.approx([-12.4, 3, 0], abs=0.5),
    }

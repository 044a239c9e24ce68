"""Between the engine's volumes (LPS, indexed [i, j, k]) and MRML nodes (RAS, indexed [k, j, i])."""

from __future__ import annotations

import numpy as np
import slicer
import vtk
from vtk.util import numpy_support

from InvTagLogic.core.geometry import Grid, Volume

FLIP = np.array([-1.0, -1.0, 1.0])
"""Multiplies a point or vector from LPS to RAS, or back."""
_FLIP_MATRIX = np.diag([*FLIP, 1.0])


def gridOf(node: slicer.vtkMRMLVolumeNode, toWorld: np.ndarray) -> Grid:
    ijkToRas = vtk.vtkMatrix4x4()
    node.GetIJKToRASMatrix(ijkToRas)
    return _grid(node.GetImageData(), toWorld @ slicer.util.arrayFromVTKMatrix(ijkToRas))


def volumeOf(node: slicer.vtkMRMLVolumeNode, toWorld: np.ndarray) -> Volume:
    """The node's voxels, not copied, where the 4 x 4 RAS matrix `toWorld` places them."""
    return Volume(_voxels(node.GetImageData()), gridOf(node, toWorld))


def framesOfMultiVolume(node: slicer.vtkMRMLVolumeNode, toWorld: np.ndarray) -> list[Volume]:
    """A multi-volume keeps its frames as the components of its voxels."""
    image, grid = node.GetImageData(), gridOf(node, toWorld)
    values = numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(*grid.shape[::-1], -1)
    return [Volume(frame, grid) for frame in values.T]


def volumeOfLabelmap(labelmap: slicer.vtkOrientedImageData, toWorld: np.ndarray) -> Volume:
    ijkToRas = vtk.vtkMatrix4x4()
    labelmap.GetImageToWorldMatrix(ijkToRas)
    return Volume(_voxels(labelmap), _grid(labelmap, toWorld @ slicer.util.arrayFromVTKMatrix(ijkToRas)))


def volumeNode(volume: Volume, labels: bool = False) -> slicer.vtkMRMLVolumeNode:
    """A node that is not yet in the scene."""
    node = slicer.vtkMRMLLabelMapVolumeNode() if labels else slicer.vtkMRMLScalarVolumeNode()
    node.SetIJKToRASMatrix(slicer.util.vtkMatrixFromArray(_FLIP_MATRIX @ volume.grid.affine))
    node.SetAndObserveImageData(_fill(vtk.vtkImageData(), volume.voxels))
    return node


def labelmapOf(volume: Volume) -> slicer.vtkOrientedImageData:
    labelmap = _fill(slicer.vtkOrientedImageData(), volume.voxels)
    labelmap.SetImageToWorldMatrix(slicer.util.vtkMatrixFromArray(_FLIP_MATRIX @ volume.grid.affine))
    return labelmap


def transformNode(field: Volume, toParent: bool = False) -> slicer.vtkMRMLTransformNode:
    """A node, not yet in the scene, whose "from parent" (resampling) direction is the displacement field."""
    displacements = _fill(vtk.vtkImageData(), field.voxels * FLIP.astype(np.float32))
    displacements.SetOrigin(field.grid.origin_mm * FLIP)
    displacements.SetSpacing(field.grid.spacing_mm)
    directions = np.eye(4)
    directions[:3, :3] = FLIP[:, None] * field.grid.axes
    transform = slicer.vtkOrientedGridTransform()
    transform.SetGridDirectionMatrix(slicer.util.vtkMatrixFromArray(directions))
    transform.SetDisplacementGridData(displacements)
    transform.SetInterpolationModeToLinear()
    node = slicer.vtkMRMLTransformNode()
    if toParent:
        node.SetAndObserveTransformToParent(transform)
    else:
        node.SetAndObserveTransformFromParent(transform)
    return node


def linearToWorld(transform: slicer.vtkMRMLTransformNode | None) -> np.ndarray | None:
    """The 4 x 4 RAS matrix of a transform and its parents, or None if any of them warps."""
    if transform is None:
        return np.eye(4)
    if not transform.IsTransformToWorldLinear():
        return None
    return slicer.util.arrayFromTransformMatrix(transform, toWorld=True)


def _grid(image: vtk.vtkImageData, ijkToWorld: np.ndarray) -> Grid:
    affine = _FLIP_MATRIX @ ijkToWorld
    affine[:, 3] = affine @ [*image.GetExtent()[::2], 1]
    return Grid(image.GetDimensions(), affine)


def _voxels(image: vtk.vtkImageData) -> np.ndarray:
    return numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(image.GetDimensions()[::-1]).T


def _fill(image: vtk.vtkImageData, voxels: np.ndarray) -> vtk.vtkImageData:
    image.SetDimensions(voxels.shape[:3])
    components = voxels.shape[3] if voxels.ndim == 4 else 1
    image.AllocateScalars(numpy_support.get_vtk_array_type(voxels.dtype), components)
    slowestFirst = voxels.swapaxes(0, 2)
    numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(slowestFirst.shape)[...] = slowestFirst
    return image

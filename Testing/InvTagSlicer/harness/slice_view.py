"""A slice view drawn off screen by Slicer's own slice logic and displayable managers."""

import ctypes.util

import numpy as np
import slicer
import vtk
from vtk.util import numpy_support

_MANAGERS = (
    "vtkMRMLTransformsDisplayableManager2D",
    "vtkMRMLSegmentationsDisplayableManager2D",
    "vtkMRMLColorLegendDisplayableManager",
)
_views = {}


def slice_node(view):
    return slicer.mrmlScene.GetSingletonNode(view, "vtkMRMLSliceNode")


def layers(view):
    return slicer.mrmlScene.GetSingletonNode(view, "vtkMRMLSliceCompositeNode")


def open_view(view):
    """From now on the view's managers follow the scene, as they do in Slicer."""
    _views[view] = _build(slice_node(view))


def draw(view):
    """(rows, columns, RGB), top row first."""
    node = slice_node(view)
    window, mapper, *_others = _views[view]
    window.SetSize(*node.GetDimensions()[:2])
    mapper.SetInputConnection(slicer.app.applicationLogic().GetSliceLogic(node).GetImageDataConnection())
    window.Render()
    grab = vtk.vtkWindowToImageFilter()
    grab.SetInput(window)
    grab.ReadFrontBufferOff()
    grab.Update()
    pixels = numpy_support.vtk_to_numpy(grab.GetOutput().GetPointData().GetScalars())
    return np.array(pixels.reshape(*window.GetSize()[::-1], 3)[::-1])


def close():
    for _window, _mapper, managers, _interactor in _views.values():
        managers.SetMRMLDisplayableNode(None)
    _views.clear()


def _build(node):
    # Without it, VTK ends in a segmentation fault.
    assert ctypes.util.find_library("OSMesa"), "Drawing a slice needs OSMesa. On Debian: apt-get install libosmesa6"
    window, renderer, interactor = vtk.vtkRenderWindow(), vtk.vtkRenderer(), vtk.vtkGenericRenderWindowInteractor()
    window.SetOffScreenRendering(True)
    window.SetMultiSamples(0)
    window.SetSize(*node.GetDimensions()[:2])
    window.AddRenderer(renderer)
    interactor.SetRenderWindow(window)
    mapper, actor = vtk.vtkImageMapper(), vtk.vtkActor2D()
    mapper.SetColorWindow(255)
    mapper.SetColorLevel(127.5)
    actor.SetMapper(mapper)
    renderer.AddViewProp(actor)
    managers = slicer.vtkMRMLDisplayableManagerGroup()
    managers.SetRenderer(renderer)
    for name in _MANAGERS:
        manager = getattr(slicer, name)()
        manager.SetMRMLApplicationLogic(slicer.app.applicationLogic())
        managers.AddDisplayableManager(manager)
    managers.SetMRMLDisplayableNode(node)
    return window, mapper, managers, interactor

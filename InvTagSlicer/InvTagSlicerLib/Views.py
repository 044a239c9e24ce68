"""Show a result: the tagged scan in the red view and the cine in the yellow one, linked."""

from __future__ import annotations

import numpy as np
import slicer

from . import Overlays
from .Conversions import FLIP, gridOf
from .Overlays import CINE_VIEW, SCAN_VIEW
from .ResultNodes import RESULT, ResultNodes

_FWHM_PER_SIGMA = 2.355


class Views:
    """The choices are kept with the result, and so with the scene."""

    def __init__(self, nodes: ResultNodes) -> None:
        self._nodes = nodes

    @property
    def overlay(self) -> str:
        return self._nodes.node.GetParameter("overlay") or "none"

    @property
    def series(self) -> int:
        return int(self._nodes.node.GetParameter("series") or 0)

    @property
    def showsTagLines(self) -> bool:
        return self._nodes.node.GetParameter("tagLines") == "true"

    def arrange(self) -> None:
        setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutSideBySideView)
        if not _hasViews():
            return
        browser = self._nodes.browser
        if browser.GetSelectedItemNumber() < 0:
            browser.SetSelectedItemNumber(0)
        _layers(CINE_VIEW).SetLabelVolumeID(None)
        self.setOverlay(self.overlay if self.overlay in Overlays.overlayLabels(self._nodes) else "none")
        self.setSeries(self.series)
        for view in (SCAN_VIEW, CINE_VIEW):
            _layers(view).SetLinkedControl(True)
            _layers(view).SetHotLinkedControl(True)
        slicer.modules.sequences.showSequenceBrowser(browser)

    def setOverlay(self, name: str) -> None:
        nodes = self._nodes
        overlay = Overlays.make(nodes, name)
        colourMap = overlay if overlay and overlay.IsA("vtkMRMLVolumeNode") else None
        nodes.node.SetParameter("overlay", name)
        if not _hasViews():
            return

        _hideDrawings()
        if overlay and not colourMap:
            overlay.GetDisplayNode().SetVisibility(True)
        layers = _layers(CINE_VIEW)
        layers.SetBackgroundVolumeID(nodes.cine.GetID())
        layers.SetForegroundVolumeID(colourMap.GetID() if colourMap else None)
        layers.SetForegroundOpacity(0.6)
        # A legend follows the layers only when the user changes them. It would stay over the next map.
        for legend in slicer.util.getNodesByClass("vtkMRMLColorLegendDisplayNode"):
            legend.Modified()

    def setSeries(self, series: int) -> None:
        """Show another input series, counted from 0, and turn both views to the plane where it is sharpest."""
        self._showScan(series, self.showsTagLines)
        scan = self._nodes.taggedScan(series)
        _face(scan or self._nodes.anatomy, self._nodes.info["series"][series] if scan else {})

    def setTagLines(self, shown: bool) -> None:
        self._showScan(self.series, shown)

    @staticmethod
    def showCarried(node: slicer.vtkMRMLNode) -> None:
        """Markups and segmentations show by themselves; a label map needs a layer."""
        if node.IsA("vtkMRMLLabelMapVolumeNode"):
            _layers(CINE_VIEW).SetLabelVolumeID(node.GetID())

    def _showScan(self, series: int, withLines: bool) -> None:
        nodes = self._nodes
        scan = nodes.taggedScan(series)
        lines = Overlays.tagLines(nodes, series, scan) if scan and withLines else None
        layers = _layers(SCAN_VIEW)
        layers.SetBackgroundVolumeID((scan or nodes.anatomy).GetID())
        layers.SetForegroundVolumeID(None)
        layers.SetLabelVolumeID(lines.GetID() if lines else None)
        if lines:
            layers.SetLabelOpacity(0.7)
            _slice(SCAN_VIEW).SetUseLabelOutline(False)
        nodes.node.SetParameter("series", str(series))
        nodes.node.SetParameter("tagLines", "true" if withLines else "false")


def setLayout(layout: int) -> None:
    node = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    if node and node.GetViewArrangement() != layout:
        node.SetViewArrangement(layout)
        slicer.app.processEvents()  # the views take their new sizes only now


def showAlone(volume: slicer.vtkMRMLScalarVolumeNode | None) -> None:
    """Without anything of a result, which may be another patient's."""
    if not _hasViews():
        return
    _hideDrawings()
    slicer.util.setSliceViewerLayers(background=volume, foreground=None, label=None)
    if volume is not None:
        _face(volume, {})


def _face(shown: slicer.vtkMRMLScalarVolumeNode, fit: dict) -> None:
    axes = FLIP[:, None] * gridOf(shown, np.eye(4)).axes
    across = _axisAcross(shown, fit)
    orientation = ("Sagittal", "Coronal", "Axial")[int(np.abs(axes[:, across]).argmax())]
    for view in (SCAN_VIEW, CINE_VIEW):
        _slice(view).SetOrientation(orientation)
        _slice(view).RotateToVolumePlane(shown)
    if logic := slicer.app.applicationLogic().GetSliceLogic(_slice(SCAN_VIEW)):
        logic.FitSliceToBackground()
        logic.SnapSliceOffsetToIJK()
    first, second = _slice(SCAN_VIEW), _slice(CINE_VIEW)
    width, _height, depth = first.GetFieldOfView()
    second.GetSliceToRAS().DeepCopy(first.GetSliceToRAS())
    second.SetXYZOrigin(*first.GetXYZOrigin())
    second.SetFieldOfView(width, width * second.GetDimensions()[1] / second.GetDimensions()[0], depth)
    second.UpdateMatrices()


def _axisAcross(volume: slicer.vtkMRMLScalarVolumeNode, fit: dict) -> int:
    """The blurriest voxel axis of those that the tags can be seen along; all else equal, the most axial."""
    grid = gridOf(volume, np.eye(4))
    if 1 in grid.shape:
        return grid.shape.index(1)
    blurMm = np.hypot(grid.spacing_mm, _FWHM_PER_SIGMA * np.array(fit.get("psf_sigma_mm", [0, 0, 0])))
    for tag in fit.get("tags", ()):
        blurMm *= 1 - (np.array(tag["direction_lps"]) @ grid.axes) ** 2
    return int(np.argmax(blurMm * (1 + 0.2 * np.abs(grid.axes[2]))))


def _hideDrawings() -> None:
    """Of every result, since all of them share the view."""
    for node in slicer.util.getNodesByClass("vtkMRMLScriptedModuleNode"):
        for role in ("Arrows", "ReferenceToFrame", "Wall") if node.GetAttribute(RESULT) else ():
            if drawing := node.GetNodeReference(role):
                drawing.SetDisplayVisibility(False)


def _hasViews() -> bool:
    """Slicer has none when it is started with --no-main-window."""
    return all(_slice(view) and _layers(view) for view in (SCAN_VIEW, CINE_VIEW))


def _slice(view: str) -> slicer.vtkMRMLSliceNode:
    return slicer.mrmlScene.GetSingletonNode(view, "vtkMRMLSliceNode")


def _layers(view: str) -> slicer.vtkMRMLSliceCompositeNode:
    return slicer.mrmlScene.GetSingletonNode(view, "vtkMRMLSliceCompositeNode")


def shownVolume() -> slicer.vtkMRMLVolumeNode | None:
    """The background of the red view."""
    return slicer.mrmlScene.GetNodeByID(_layers(SCAN_VIEW).GetBackgroundVolumeID() or "") if _hasViews() else None

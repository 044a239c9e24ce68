"""The series that the reader found, as thumbnails with ticks."""

from __future__ import annotations

import io
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import qt
import slicer
from PIL import Image, ImageOps
from slicer.i18n import tr as _

from InvTagLogic.core.geometry import Volume

from .Conversions import volumeNode
from .Panel import Panel, pixmapOf
from .ResultNodes import OUTPUT
from .Sources import Found, isTicked
from .Steps import Steps, inThread
from .Views import showAlone

if TYPE_CHECKING:
    from InvTagLogic.core.exam import FoundSeries

_SIDE = 96


class SeriesList(Panel):
    """Frame 0 of the series that was clicked last is in the slice views, to check it and to place a region on."""

    def setup(self) -> None:
        self._listed: tuple[Found | None, bool] = None, False
        self._series: list[FoundSeries] = []
        self._preview: slicer.vtkMRMLScalarVolumeNode | None = None
        self.on(self.ui.seriesList, "itemChanged(QListWidgetItem*)", self._tick)
        self.on(self.ui.seriesList, "currentRowChanged(int)", self._show)
        self.on(self.ui.allSeriesCheckBox, "toggled(bool)", lambda _checked: None)

    def update(self) -> None:
        ui, source, found = self.ui, self.logic.inputs.source, self.logic.inputs.found
        ui.seriesList.visible = ui.allSeriesCheckBox.visible = found is not None
        isNew = found is not self._listed[0]
        if isNew:
            self._removePreview()
        if found is None or source is None:
            self._listed = None, False
            return
        inOrder = sorted(found.exam.series, key=lambda series: series.number or 0)
        tagged = [s for s in inOrder if s.planes or s.tags in ("grid", "lines") or s.key in source.use]
        others = [series for series in inOrder if series not in tagged]
        ui.allSeriesCheckBox.text = _("Show the series that were left out ({count})").format(count=len(others))
        ui.allSeriesCheckBox.visible = bool(tagged and others)
        showsAll = ui.allSeriesCheckBox.checked or not tagged
        if self._listed != (found, showsAll):
            self._listed, self._series = (found, showsAll), tagged + others * showsAll
            ui.seriesList.clear()
            for series in self._series:
                self._add(series, found.thumbnails[series.key])
        for row, series in enumerate(self._series):
            ui.seriesList.item(row).setCheckState(qt.Qt.Checked if isTicked(series, source) else qt.Qt.Unchecked)
        if isNew and self.logic.result is None:
            self._show(0)

    def _add(self, series: FoundSeries, thumbnail: np.ndarray) -> None:
        png = io.BytesIO()
        ImageOps.pad(Image.fromarray(thumbnail), (_SIDE, _SIDE)).save(png, "PNG")
        tags = {"grid": _("grid"), "lines": _("lines"), "none": _("no tags")}.get(series.tags)
        facts = ", ".join(filter(None, [tags, _("{count} frames").format(count=series.frame_count)]))
        self.ui.seriesList.addItem(f"{series.name}\n{series.reason or facts}")
        item = self.ui.seriesList.item(self.ui.seriesList.count - 1)
        item.setIcon(qt.QIcon(pixmapOf(png.getvalue())))
        lines = [series.name, facts, ", ".join(series.planes), series.reason]
        item.setToolTip(f"<p>{'<br>'.join(map(escape, filter(None, lines)))}</p>")

    def _tick(self, item: qt.QListWidgetItem) -> None:
        self.logic.inputs.tick(self._series[self.ui.seriesList.row(item)].key, item.checkState() == qt.Qt.Checked)

    def _show(self, row: int) -> None:
        found = self._listed[0]
        if found is None or not 0 <= row < len(self._series):
            return
        chosen = self._series[row]
        candidates = [
            series for name in chosen.planes if (study := found.exam.studies.get(name)) for series in study.series
        ]
        series = next((one for one in candidates if set(one.files) & set(chosen.files)), None)

        def steps() -> Steps[None]:
            if series is None:
                return
            node = volumeNode(Volume((yield from inThread(series.frames.__getitem__, 0)), series.grid))
            if found is not self.logic.inputs.found:
                return
            self._removePreview()
            node.SetName(_("{series}: frame 0").format(series=chosen.name))
            node.SetAttribute(OUTPUT, "true")
            node.SetSaveWithScene(False)
            self._preview = slicer.mrmlScene.AddNode(node)
            node.CreateDefaultDisplayNodes()
            node.GetDisplayNode().SetSaveWithScene(False)
            showAlone(node)

        self.work(_("Showing the series"), steps())

    def _removePreview(self) -> None:
        if self._preview and self._preview.GetScene():
            slicer.mrmlScene.RemoveNode(self._preview)
        self._preview = None

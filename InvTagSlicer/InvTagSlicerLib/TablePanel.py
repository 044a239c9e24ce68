"""The table of volumes, for scans that have no files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import qt
import slicer
from slicer.i18n import tr as _

from .Panel import Panel, showNode
from .Parameters import InputTable
from .Scans import MULTI_VOLUME

_MOST_ROWS_IN_VIEW = 9


class TablePanel(Panel):
    """The table's top row takes a sequence for each series; row n + 1 is frame n."""

    def setup(self) -> None:
        ui = self.ui
        self._selectors: dict[tuple[int, int], slicer.qMRMLNodeComboBox] = {}
        self._inUse = ""
        ui.inputTable.horizontalHeader().setSectionResizeMode(qt.QHeaderView.Stretch)
        ui.inputTable.connect("itemSelectionChanged()", self._updateButtons)
        for button, handler in (
            (ui.addFrameButton, self._addFrame),
            (ui.removeFrameButton, self._removeFrame),
            (ui.moveUpButton, partial(self._moveFrame, -1)),
            (ui.moveDownButton, partial(self._moveFrame, 1)),
            (ui.addSeriesButton, self._addSeries),
            (ui.removeSeriesButton, self._removeSeries),
        ):
            self.on(button, "clicked()", handler)

    def update(self) -> None:
        table, widget = self.logic.table, self.ui.inputTable
        rows, columns = table.rowCount + 1, len(table.columns)
        # The table deletes the selectors of the cells that it loses.
        self._selectors = {cell: one for cell, one in self._selectors.items() if cell[0] < rows and cell[1] < columns}
        widget.rowCount, widget.columnCount = rows, columns
        widget.setHorizontalHeaderLabels([_("Series {series}").format(series=n + 1) for n in range(columns)])
        widget.setVerticalHeaderLabels([_("Sequence"), *(_("Frame {frame}").format(frame=n) for n in range(rows - 1))])
        for series, column in enumerate(table.columns):
            showNode(self._selector(0, series), column.sequence)
            for row, volume in enumerate(column.volumes, 1):
                showNode(self._selector(row, series), volume)
                self._selector(row, series).enabled = column.sequence is None
        rowHeight = widget.verticalHeader().defaultSectionSize
        widget.horizontalHeader().setFixedHeight(rowHeight)
        widget.setFixedHeight(rowHeight * (1 + min(rows, _MOST_ROWS_IN_VIEW)) + 2 * widget.frameWidth)
        inUse = "files" if self.logic.inputs.source else "" if table.isEmpty else "table"
        if inUse not in ("", self._inUse):
            self.ui.tableSection.collapsed = inUse == "files"
        self._inUse = inUse
        self._updateButtons()

    def _selector(self, row: int, series: int) -> slicer.qMRMLNodeComboBox:
        if (row, series) not in self._selectors:
            selector = self._selectors[row, series] = slicer.qMRMLNodeComboBox()
            selector.nodeTypes = ["vtkMRMLScalarVolumeNode"] if row else ["vtkMRMLSequenceNode", MULTI_VOLUME]
            selector.showChildNodeTypes = False
            selector.noneEnabled = True
            selector.addEnabled = selector.removeEnabled = False
            selector.noneDisplay = _("None") if row else _("(frames below)")
            selector.toolTip = (
                _("The scan of this series at this moment. Frame 0 is the first after tagging.")
                if row
                else _("A sequence or multi-volume with all frames of this series, in place of the volumes below.")
            )
            self.onNodeChosen(selector, partial(self._choose, row, series))
            self.ui.inputTable.setCellWidget(row, series, selector)
        return self._selectors[row, series]

    def _updateButtons(self) -> None:
        ui, frame = self.ui, self._selectedFrame()
        frames = ui.inputTable.rowCount - 1
        ui.removeFrameButton.enabled = frames > 0
        ui.moveUpButton.enabled = frame is not None and frame > 0
        ui.moveDownButton.enabled = frame is not None and frame < frames - 1
        ui.removeSeriesButton.enabled = ui.inputTable.columnCount > 1

    def _selectedFrame(self) -> int | None:
        selection = self.ui.inputTable.selectionModel()
        rows = range(1, self.ui.inputTable.rowCount)
        return next((row - 1 for row in rows if selection.isRowSelected(row, qt.QModelIndex())), None)

    @contextmanager
    def _editing(self) -> Iterator[InputTable]:
        table = self.logic.table
        yield table
        self.logic.table = table

    def _choose(self, row: int, series: int, node: slicer.vtkMRMLNode | None) -> None:
        with self._editing() as table:
            if row:
                table.columns[series].volumes[row - 1] = node
            else:
                table.columns[series].sequence = node

    def _addFrame(self) -> None:
        with self._editing() as table:
            table.addRow()

    def _removeFrame(self) -> None:
        frame = self._selectedFrame()
        with self._editing() as table:
            table.removeRow(-1 if frame is None else frame)

    def _moveFrame(self, step: int) -> None:
        if (frame := self._selectedFrame()) is not None:
            with self._editing() as table:
                table.moveRow(frame, frame + step)
            self.ui.inputTable.selectRow(frame + step + 1)

    def _addSeries(self) -> None:
        with self._editing() as table:
            table.addColumn()

    def _removeSeries(self) -> None:
        selection = self.ui.inputTable.selectionModel()
        with self._editing() as table:
            selected = (n for n in range(len(table.columns)) if selection.isColumnSelected(n, qt.QModelIndex()))
            del table.columns[next(selected, -1)]

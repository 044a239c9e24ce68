"""Curves for regions and for the wall of the heart."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qt
import slicer
from slicer.i18n import tr as _

from . import Curves
from .Dependencies import ensurePackages
from .Panel import Panel, busy, showChoices

if TYPE_CHECKING:
    from InvTagLogic.analysis.cardiac.strain import CardiacStrain

_BULLSEYE_PIXELS = 340


class CurvesPanel(Panel):
    def setup(self) -> None:
        ui = self.ui
        self._bullseyeOf: slicer.vtkMRMLScriptedModuleNode | None = None
        self.remember(ui.regionsSelector, "Regions")
        self.remember(ui.wallSelector, "Wall")
        self.remember(ui.endocardiumSelector, "Endocardium")
        self.remember(ui.epicardiumSelector, "Epicardium")
        self.remember(ui.insertionSelector, "Insertion")
        self.rememberChoice(ui.regionMeasureBox, "regionMeasure")
        self.rememberChoice(ui.cardiacMeasureBox, "cardiacMeasure")
        self.rememberChoice(ui.levelBox, "cardiacLevel")
        self.on(ui.plotRegionsButton, "clicked()", self._plotRegions)
        self.on(ui.saveRegionsButton, "clicked()", lambda: self._save("regions.csv", self._regionRows))
        self.on(ui.plotCardiacButton, "clicked()", self._plotCardiac)
        self.on(ui.saveCardiacButton, "clicked()", lambda: self._save("cardiac.csv", lambda: self._cardiac().rows))

    def update(self) -> None:
        ui, result = self.ui, self.logic.result
        ui.regionsSection.visible = ui.cardiacSection.visible = result is not None
        if result is None:
            return
        showChoices(ui.regionMeasureBox, Curves.measureLabels(result), self.choice("regionMeasure"))
        ui.plotRegionsButton.enabled = ui.saveRegionsButton.enabled = self.chosen("Regions") is not None
        measures = {
            "circumferential": _("Circumferential strain"),
            "midwall_circumferential": _("Mid-wall circumferential strain"),
            "radial": _("Radial strain"),
            "rotation_deg": _("Rotation"),
        }
        showChoices(ui.cardiacMeasureBox, measures, self.choice("cardiacMeasure"))
        levels = {"": _("Automatic"), "basal": _("Basal"), "mid": _("Mid-ventricular"), "apical": _("Apical")}
        showChoices(ui.levelBox, levels, self.choice("cardiacLevel"))
        hasWall, hasContours = self.chosen("Wall"), self.chosen("Endocardium") and self.chosen("Epicardium")
        ui.endocardiumSelector.enabled = ui.epicardiumSelector.enabled = not hasWall
        ui.plotCardiacButton.enabled = ui.saveCardiacButton.enabled = bool(hasWall or hasContours)
        ui.bullseyeLabel.visible = ui.cardiacNotesLabel.visible = self._bullseyeOf is result.node

    def _regionRows(self) -> Sequence[Any]:
        return Curves.regionCurves(self.logic.requireResult(), self.chosen("Regions"))

    def _cardiac(self) -> CardiacStrain:
        wall, inner, outer, insertion = map(self.chosen, ("Wall", "Endocardium", "Epicardium", "Insertion"))
        level = self.choice("cardiacLevel") or None
        return Curves.cardiacStrain(self.logic.requireResult(), wall, [inner], [outer], insertion, level)

    def _plotRegions(self) -> None:
        ensurePackages(withTorch=False)
        box = self.ui.regionMeasureBox
        with busy():
            Curves.showRegionCurves(self.logic.requireResult(), self._regionRows(), box.itemData(box.currentIndex))

    def _plotCardiac(self) -> None:
        ensurePackages(withTorch=False)
        from InvTagLogic.analysis.cardiac.bullseye import bullseye_png

        ui, result = self.ui, self.logic.requireResult()
        measure = ui.cardiacMeasureBox.itemData(ui.cardiacMeasureBox.currentIndex)
        with busy(), tempfile.TemporaryDirectory(dir=slicer.app.temporaryPath) as folder:
            strain = self._cardiac()
            Curves.showCardiacCurves(result, strain, measure)
            picture = Path(folder, "bullseye.png")
            picture.write_bytes(bullseye_png(strain, measure))
            pixmap = qt.QPixmap(str(picture))
        ui.bullseyeLabel.setPixmap(pixmap.scaledToWidth(_BULLSEYE_PIXELS, qt.Qt.SmoothTransformation))
        ui.cardiacNotesLabel.text = " ".join(strain.notes)
        self._bullseyeOf = result.node

    def _save(self, name: str, rows: Callable[[], Sequence[Any]]) -> None:
        from InvTagLogic.analysis.tables import write_csv

        start = str(self.logic.requireResult().folder / name)
        if path := qt.QFileDialog.getSaveFileName(slicer.util.mainWindow(), _("Save the curves"), start, "CSV (*.csv)"):
            ensurePackages(withTorch=False)
            with busy():
                write_csv(rows(), Path(path))

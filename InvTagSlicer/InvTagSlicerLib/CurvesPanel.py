"""Curves for regions and for the wall of the heart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qt
import slicer
from slicer.i18n import tr as _

from . import Curves
from .Dependencies import ensurePackages
from .Panel import Panel, pixmapOf, showChoices
from .Steps import Steps, inThread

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
        self.on(ui.saveCardiacButton, "clicked()", lambda: self._save("cardiac.csv", self._cardiacRows))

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

    def _regionRows(self) -> Steps[Sequence[Any]]:
        return Curves.regionCurves.steps(self.logic.requireResult(), self.chosen("Regions"))

    def _cardiacRows(self) -> Steps[Sequence[Any]]:
        return (yield from self._cardiac()).rows

    def _cardiac(self) -> Steps[CardiacStrain]:
        wall, inner, outer, insertion = map(self.chosen, ("Wall", "Endocardium", "Epicardium", "Insertion"))
        level = self.choice("cardiacLevel") or None
        return Curves.cardiacStrain.steps(self.logic.requireResult(), wall, [inner], [outer], insertion, level)

    def _plotRegions(self) -> None:
        ensurePackages(withTorch=False)
        result, box = self.logic.requireResult(), self.ui.regionMeasureBox
        rows, measure = self._regionRows(), box.itemData(box.currentIndex)

        def steps() -> Steps[None]:
            Curves.showRegionCurves(result, (yield from rows), measure)

        self.work(_("Measuring the regions"), steps())

    def _plotCardiac(self) -> None:
        ensurePackages(withTorch=False)
        ui, result, measuring = self.ui, self.logic.requireResult(), self._cardiac()
        measure = ui.cardiacMeasureBox.itemData(ui.cardiacMeasureBox.currentIndex)

        def steps() -> Steps[None]:
            strain = yield from measuring
            Curves.showCardiacCurves(result, strain, measure)
            pixmap = pixmapOf((yield from inThread(_bullseye, strain, measure)))
            ui.bullseyeLabel.setPixmap(pixmap.scaledToWidth(_BULLSEYE_PIXELS, qt.Qt.SmoothTransformation))
            ui.cardiacNotesLabel.text = " ".join(strain.notes)
            self._bullseyeOf = result.node

        self.work(_("Measuring the wall"), steps())

    def _save(self, name: str, rows: Callable[[], Steps[Sequence[Any]]]) -> None:
        from InvTagLogic.analysis.tables import write_csv

        def steps(measuring: Steps[Sequence[Any]], file: Path) -> Steps[None]:
            write_csv((yield from measuring), file)

        start = str(self.logic.requireResult().folder / name)
        if path := qt.QFileDialog.getSaveFileName(slicer.util.mainWindow(), _("Save the curves"), start, "CSV (*.csv)"):
            ensurePackages(withTorch=False)
            self.work(_("Saving {file}").format(file=Path(path).name), steps(rows(), Path(path)))


def _bullseye(strain: CardiacStrain, measure: str) -> bytes:
    from InvTagLogic.analysis.cardiac.bullseye import bullseye_png

    return bullseye_png(strain, measure)

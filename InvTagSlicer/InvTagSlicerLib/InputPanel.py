"""Choosing a patient's scans, and the region to work on."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np
import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from . import Database, Grouping, Patients, ScanLoading
from .Conversions import FLIP
from .Dependencies import ensurePackages, missingPackages
from .Panel import Panel, showChoices
from .Parameters import Source
from .SeriesList import SeriesList
from .Steps import Steps, inThread


class InputPanel(Panel):
    def setup(self) -> None:
        ui = self.ui
        self._studies: list[Patients.Owner] = []
        self._reread: Source | None = None
        self._series = SeriesList(ui, self.logic, self.refreshAll)
        self.remember(ui.regionSelector, "Region")
        self.on(ui.studyBox, "activated(int)", lambda n: self._chooseStudy(ui.studyBox.itemData(n)))
        for button, handler in (
            (ui.loadFolderButton, self._loadFolder),
            (ui.fillButton, self._fill),
            (ui.sampleHeartButton, self._loadSampleHeart),
            (ui.loadSampleButton, lambda: self._read(self.logic.loadingSample())),
            (ui.addRegionButton, self._addRegion),
        ):
            self.on(button, "clicked()", handler)

    def update(self) -> None:
        ui, inputs = self.ui, self.logic.inputs
        choices = {"": inputs.label or _("Choose a study")}
        choices |= {
            f"offer:{n}": _("In the files: {study}").format(study=o.owner.label) for n, o in enumerate(inputs.offers)
        }
        for item in Grouping.scansByOwner():
            choices[f"scene:{item}"] = _("In the scene: {study}").format(study=Patients.itemLabel(item))
        choices |= {f"database:{study.uid}": study.label for study in self._studies}
        showChoices(ui.studyBox, choices, "")
        self._series.refresh()
        notes = inputs.found.exam.warnings if inputs.found else [inputs.note] * (not self.logic.table.isEmpty)
        ui.inputNoteLabel.text = "\n".join(notes)
        ui.inputNoteLabel.visible = any(notes)
        ui.addRegionButton.enabled = inputs.found is not None or not self.logic.table.isEmpty
        if inputs.isUnread and inputs.source != self._reread and not missingPackages(withTorch=False):
            self._reread = inputs.source
            self._read(inputs.readAgain())

    def enter(self) -> None:
        """The database may have grown, and one patient's scans may have been loaded."""
        self.work(_("Listing the DICOM database"), self._listStudies())
        self.fillIfEmpty()

    def fillIfEmpty(self) -> None:
        isFree = self.logic.table.isEmpty and not (self.logic.inputs.source or self.logic.isRunning)
        if isFree and _reading() not in self.logic.jobs and len(Grouping.scansByOwner()) == 1:
            self._read(self._fillQuietly())

    def _listStudies(self) -> Steps[None]:
        self._studies = yield from Database.listStudies()

    def _fillQuietly(self) -> Steps[None]:
        inputs = self.logic.inputs
        if self.logic.table.isEmpty and not inputs.source and not missingPackages(withTorch=False):
            with suppress(InputError):
                yield from inputs.chooseFromScene()
        if inputs.found and not inputs.found.exam.planes:
            inputs.clear()

    def _read(self, steps: Steps[None]) -> None:
        self.work(_reading(), steps)

    def _chooseStudy(self, choice: str) -> None:
        (kind, _colon, key), inputs = choice.partition(":"), self.logic.inputs
        if not kind:
            return
        ensurePackages(withTorch=False)
        inputs.clear()
        if kind == "database":
            self._read(inputs.chooseStudy(key))
        elif kind == "scene":
            self._read(inputs.chooseFromScene(int(key)))
        else:
            offer = inputs.offers[int(key)]
            self._read(inputs.choose(Source(offer.owner.name, offer.files)))

    def _loadFolder(self) -> None:
        if folder := qt.QFileDialog.getExistingDirectory(slicer.util.mainWindow(), _("Folder of tagged scans")):
            ensurePackages(withTorch=False)
            self._read(self.logic.inputs.chooseFolder(Path(folder)))

    def _fill(self) -> None:
        ensurePackages(withTorch=False)
        self._read(self.logic.inputs.chooseFromScene())

    def _loadSampleHeart(self) -> None:
        def steps(folder: Path) -> Steps[None]:
            if not (folder / "truth/parameters.json").is_file():  # the simulator writes it last
                yield from inThread(ScanLoading.writeSampleHeart, folder)
            yield from self.logic.inputs.chooseFolder(folder / "tagged")

        ensurePackages(withTorch=False)
        self.logic.inputs.clear()
        self._read(steps(Path(slicer.app.defaultScenePath, "InvTag", "sample-heart")))

    def _addRegion(self) -> None:
        """Around the middle of the first plane or volume, for the user to move and resize."""
        parameters = self.logic.getParameterNode()
        parameters.SetNodeReferenceID("Region", None)
        grids = [study.series[0].grid for study in self.logic.inputs.studies()]
        if not grids:
            raise InputError(_("No tagged series is ticked. Tick one, or choose other scans."))
        box = slicer.mrmlScene.AddNewNodeByClass(
            "vtkMRMLMarkupsROINode", slicer.mrmlScene.GenerateUniqueName(_("Region"))
        )
        box.SetCenter(*np.mean([grid.centre_mm for grid in grids], 0) * FLIP)
        box.SetSize(*[max(grids[0].spacing_mm * grids[0].shape) / 2] * 3)
        parameters.SetNodeReferenceID("Region", box.GetID())


def _reading() -> str:
    return _("Reading the scans")

"""Bring the results in a folder into the scene, one plane after another."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.io.exam_layout import is_exam, read_exam
from InvTagLogic.io.result_folder import load_result

from . import Database, Heart, Overlays, Patients, Provenance
from .ExamNodes import ExamNodes
from .ResultNodes import ResultNodes
from .RunInputs import RunInput
from .Steps import Steps, inThread


class Loader:
    """`onFirst` is called with the first result, once it can be shown."""

    def __init__(self, folder: Path, scans: RunInput | None, onFirst: Callable[[ResultNodes], None]) -> None:
        self.results: dict[Path, ResultNodes] = {}
        self._folder, self._input, self._onFirst = folder, scans, onFirst
        self._name = _("{input} result").format(input=scans.name) if scans else folder.name
        self._ownerItem: Callable[[], int] = scans.ownerItem if scans else lambda: 0
        self._exam: ExamNodes | None = None

    def loadAll(self) -> Steps[ExamNodes]:
        """Whatever is finished and not loaded yet."""
        planes: list[tuple[Path, str | None]] = [(self._folder, None)]
        if is_exam(self._folder):
            planes = [(self._folder / plane.folder, plane.name) for plane in read_exam(self._folder).finished]
        if not planes:
            message = _("No plane in {folder} is finished. Start the same reconstruction again to finish it.")
            raise InputError(message.format(folder=self._folder))
        if self._input is None:
            yield from self._findOwner(planes[0][0])
        for folder, name in planes:
            yield from self.load(folder, name)
        exam = ExamNodes.of(next(iter(self.results.values())))
        Heart.readIfCurrent(exam)
        return exam

    def load(self, folder: Path, plane: str | None) -> Steps[None]:
        if folder in self.results:
            return
        read, parentItem = (yield from inThread(load_result, folder)), self._examItem if plane else self._ownerItem
        result = yield from ResultNodes.creating(read, folder, plane or self._name, parentItem)
        self.results[folder] = result
        if self._exam:
            result.node.SetNodeReferenceID("Exam", self._exam.node.GetID())
        if self._input:
            if self._input.studyUID:
                Provenance.record(folder, self._input.studyUID)
            ExamNodes.of(result).dicomFiles = self._input.dicomFiles
            yield from result.addingScans((yield from self._input.scans(plane)))
        # Made now, so that a saved scene has them wherever it is opened.
        for overlay in ("displacement", "arrows"):
            yield from Overlays.make.steps(result, overlay)
        result.node.SetParameter("overlay", "arrows")
        if len(self.results) == 1:
            yield None
            self._onFirst(result)

    def _examItem(self) -> int:
        self._exam = self._exam or ExamNodes.create(self._folder, self._name, self._ownerItem)
        return self._exam.item

    def _findOwner(self, folder: Path) -> Steps[None]:
        if Provenance.findStudy(folder, []) is not None:
            studies = {study.uid: study for study in (yield from Database.listStudies())}
            if uid := Provenance.findStudy(folder, list(studies)):
                self._ownerItem = studies[uid].item


def addScans(exam: ExamNodes, scans: RunInput) -> Steps[None]:
    """To results that were opened from their folder, which does not hold the scans."""
    Provenance.requireStudy(exam.folder, scans.studyUID)
    for plane in exam.planes:
        if (owner := Patients.ownerItem(plane.cine)) and owner != scans.ownerItem():
            message = _("This result is of {owner}, and the chosen scans are not. Choose its own.")
            raise InputError(message.format(owner=Patients.itemLabel(owner)))
        yield from plane.addingScans((yield from scans.scans(plane.folder.name)))
    exam.dicomFiles = scans.dicomFiles
    exam.fileUnder(scans.ownerItem())
    for plane in exam.planes if scans.studyUID else ():
        Provenance.record(plane.folder, scans.studyUID)

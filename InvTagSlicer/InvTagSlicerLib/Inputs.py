"""What the next run reads: one patient's files, or else the table. Choosing one forgets the other."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.region import cropped
from InvTagLogic.core.study import Study

from . import Database, Grouping, Patients
from .Conversions import FLIP
from .Parameters import Column, InputTable, Source
from .RunInputs import FileInput, RunInput, TableInput
from .Scans import FRAME_TIME, SLICE_THICKNESS, scansIn, studyOf
from .Sources import Found, findExams, isTicked
from .Steps import Steps, inThread


class Inputs:
    """`onChosen` is called with the subject hierarchy item of the patient whose scans were chosen, or 0."""

    def __init__(self, node: Callable[[], slicer.vtkMRMLScriptedModuleNode], onChosen: Callable[[int], None]) -> None:
        self._node, self._onChosen = node, onChosen
        self._read: tuple[list[str], Found] | None = None
        self._changes = 0
        self.note = ""
        """On the series that were left out of the table."""
        self.offers: list[Found] = []
        """The examinations in the files that were read last, if there were several."""

    @property
    def source(self) -> Source | None:
        return Source.read(self._node())

    @property
    def found(self) -> Found | None:
        source = self.source
        return self._read[1] if source and self._read and self._read[0] == source.paths else None

    @property
    def isUnread(self) -> bool:
        """As after opening a scene, which keeps only the names of the files."""
        return self.source is not None and self.found is None

    @property
    def label(self) -> str:
        """Whose scans are chosen."""
        if found := self.found:
            return found.owner.label
        owner = self._tableOwner()
        return Patients.itemLabel(owner) if owner else ""

    def setTable(self, table: InputTable) -> None:
        before = self._tableOwner() if self.source is None else None
        with slicer.util.NodeModify(self._node()):
            Source.write(None, self._node())
            table.write(self._node())
        self.note, self._changes = "", self._changes + 1
        if not table.isEmpty and (owner := self._tableOwner()) != before:
            if before:
                self._node().SetNodeReferenceID("Region", None)
            self._onChosen(owner)

    def clear(self) -> None:
        self.setTable(InputTable([Column(None, [None] * 3)] * 3))
        for role in ("SourceNode", "Region"):
            self._node().SetNodeReferenceID(role, None)

    def chooseStudy(self, studyUID: str) -> Steps[None]:
        self.clear()
        files = Database.filesOfStudy(studyUID)
        if not files:
            raise InputError(_("The DICOM database has no files of this study. Import it in the DICOM module."))
        yield from self.choose(Source(_("Study"), list(map(str, files))))

    def chooseFolder(self, folder: Path) -> Steps[None]:
        folder = folder.expanduser().absolute()
        return self.choose(Source(folder.name, [str(folder)]))

    def chooseFromScene(self, owner: int | None = None, traceFiles: bool = True) -> Steps[None]:
        """With several patients and no `owner`, it takes the one in the red view."""
        nodes = Grouping.currentScans() if owner is None else Grouping.scansByOwner().get(owner, [])
        files = {}
        for node in nodes if traceFiles else ():
            files[node] = _filesOf(node)
            yield None
        traced = [node for node in files if files[node]]
        if traced and _canUseFiles(nodes, traced):
            paths = sorted({str(file) for node in traced for file in files[node]})
            with suppress(InputError):  # the volumes may still be of use
                yield from self.choose(Source(traced[0].GetName(), paths))
            if self.offers:
                raise _severalExams(self.offers)
            if self.found and (self.found.exam.studies or self.found.exam.study_uid):
                self._node().SetNodeReferenceID("SourceNode", traced[0].GetID())
                return
        if self.source or self._tableOwner() != (Patients.ownerItem(nodes[0]) if nodes else 0):
            self.clear()
        changes = self._changes
        table, note = yield from Grouping.tableOf(nodes)
        if changes == self._changes:
            self.setTable(table)
            self.note = note

    def choose(self, source: Source) -> Steps[None]:
        """Nothing is chosen while it reads, nor if it fails: Apply must not run the scans from before."""
        self.clear()
        if source.paths not in [offer.files for offer in self.offers]:
            self.offers = []
        changes = self._changes
        exams = yield from inThread(findExams, source)
        if changes != self._changes:  # something else was chosen meanwhile
            return
        if len(exams) > 1:
            self.offers = exams
            raise _severalExams(exams)
        self._read = source.paths, exams[0]
        Source.write(source, self._node())
        self._onChosen(exams[0].owner.findItem())

    def readAgain(self) -> Steps[None]:
        if source := self.source:
            try:
                exams = yield from inThread(findExams, replace(source, use=[], leaveOut=[]))
            except InputError:
                exams = []
            if self.source != source:
                return
            if len(exams) == 1:
                self._read = source.paths, exams[0]
                self._onChosen(exams[0].owner.findItem())
            else:
                self.clear()

    def tick(self, key: str, ticked: bool) -> None:
        if (source := self.source) and (found := self.found):
            isUsed = any(series.planes for series in found.exam.series if series.key == key)
            use = [one for one in source.use if one != key] + [key] * (ticked and not isUsed)
            leaveOut = [one for one in source.leaveOut if one != key] + [key] * (isUsed and not ticked)
            Source.write(replace(source, use=sorted(use), leaveOut=sorted(leaveOut)), self._node())

    def forRun(self) -> RunInput:
        """Raises InputError with the first thing that is missing or mismatched."""
        source, found = self.source, self.found
        if source is None:
            return TableInput(InputTable.read(self._node()))
        if found is None:
            raise InputError(_("The scans are not read yet."))
        if not any(isTicked(series, source) for series in found.exam.series):
            raise InputError(_("No tagged series is ticked. Tick one, or choose other scans."))
        if not (found.exam.studies or source.use or source.leaveOut):
            raise InputError(found.exam.planes[0].error or "")
        return FileInput(source, found, self._node().GetNodeReference("SourceNode"))

    def foldersOfNoPatient(self) -> set[Path]:
        """Where the scans from the scene were read from, if nothing says whose they are. Several may be two people."""
        if found := self.found:
            node = self._node().GetNodeReference("SourceNode")
            files = found.files if node and not (found.exam.study_uid or Patients.ownerItem(node)) else []
        else:
            nodes = InputTable.read(self._node()).nodes
            storages = [] if all(map(Patients.ownerItem, nodes)) else [node.GetStorageNode() for node in nodes]
            files = [storage.GetFullNameFromFileName() for storage in storages if storage]
        return {Path(file).parent for file in files if file}

    def studies(self) -> list[Study]:
        """The ticked planes as the reader found them, cut to the region."""
        if (source := self.source) and (found := self.found):
            ticked = {plane for series in found.exam.series if isTicked(series, source) for plane in series.planes}
            studies = [study for plane, study in found.exam.studies.items() if plane in ticked]
        else:
            studies = [studyOf(scansIn(InputTable.read(self._node())))]
        corners, inside = self._regionCorners(), []
        if corners is None:
            return studies
        for study in studies:
            try:
                inside.append(cropped(study, corners))
            except InputError:
                if not inside and study is studies[-1]:
                    raise
        return inside

    def regionMm(self) -> list[float]:
        """The eight corners of the region in LPS, or nothing. Raises InputError if it holds too little."""
        corners = self._regionCorners()
        if corners is None:
            return []
        self.studies()
        return corners.ravel().tolist()

    def _regionCorners(self) -> np.ndarray | None:
        box = self._node().GetNodeReference("Region")
        if box is None:
            return None
        offsets = np.array(list(product(*[(-size / 2, size / 2) for size in box.GetSize()])))
        toWorld = slicer.util.arrayFromVTKMatrix(box.GetObjectToWorldMatrix())
        return (offsets @ toWorld[:3, :3].T + toWorld[:3, 3]) * FLIP

    def _tableOwner(self) -> int:
        return next(filter(None, map(Patients.ownerItem, InputTable.read(self._node()).nodes)), 0)


def _canUseFiles(nodes: list[slicer.vtkMRMLNode], traced: list[slicer.vtkMRMLNode]) -> bool:
    """Not if a transform has moved a scan, nor if a series would be left without some of its frames or directions."""
    shown = [Patients.proxyOf(node) or node for node in traced]
    isMoved = any(node.IsA("vtkMRMLVolumeNode") and node.GetParentTransformNode() for node in shown)
    return not isMoved and all(node in traced for node in Grouping.partsOfSeries(nodes))


def _filesOf(node: slicer.vtkMRMLNode) -> list[Path]:
    """Empty if the node holds something that its file does not."""
    if files := Database.dicomFilesOf(node):
        return files
    storage = node.GetStorageNode() if node.GetClassName() == "vtkMRMLScalarVolumeNode" else None
    if not storage or node.GetModifiedSinceRead() or any(map(node.GetAttribute, (FRAME_TIME, SLICE_THICKNESS))):
        return []
    file = Path(storage.GetFullNameFromFileName())
    return [file] if file.is_file() and not storage.GetNumberOfFileNames() > 1 else []


def _severalExams(exams: list[Found]) -> InputError:
    message = _("These files hold several examinations: {names}. Choose one under Study.")
    return InputError(message.format(names="; ".join(exam.owner.label for exam in exams)))

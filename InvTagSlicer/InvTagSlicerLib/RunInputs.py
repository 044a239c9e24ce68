"""The input to a run: files that the engine reads itself, and the volumes of the table."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path
from typing import Protocol

import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from . import Database, Engine, Patients
from .Parameters import InputTable, Source
from .Scans import Scan, scansIn, scansOfStudy
from .Sources import Found, findExams
from .Steps import Steps, inThread


class RunInput(Protocol):
    name: str
    studyUID: str
    """Empty if the scans are no DICOM."""

    @property
    def dicomFiles(self) -> list[str]:
        """From which an export takes its patient and study."""

    def ownerItem(self) -> int:
        """Where in the subject hierarchy its results go."""

    def arguments(self, scratch: Path) -> Steps[tuple[list[str], bytes]]:
        """For the engine, and bytes that are the same for the same scans only."""

    def scans(self, plane: str | None) -> Steps[list[Scan]]:
        """Of a plane of an exam, or with None of the only study."""


class FileInput:
    def __init__(self, source: Source, found: Found, node: slicer.vtkMRMLNode | None) -> None:
        """`node` is one that was loaded from these files."""
        self._source, self._found, self._node = source, found, node
        self._hasTicks = bool(source.use or source.leaveOut)
        isDicom = found.owner.patientID is not None
        self.name = (found.owner.name if isDicom else "") or source.name
        self.studyUID = found.owner.uid if isDicom else ""
        self.dicomFiles = found.files if isDicom else []

    def ownerItem(self) -> int:
        isLoaded = self._node is not None and self._node.GetScene() is not None and not self.studyUID
        return (isLoaded and Patients.ownerItem(self._node)) or self._found.owner.item()

    def arguments(self, scratch: Path) -> Steps[tuple[list[str], bytes]]:
        yield from self._read()
        source = self._source
        ticks = ["--use", *source.use] * bool(source.use) + ["--leave-out", *source.leaveOut] * bool(source.leaveOut)
        return Engine.listed(source.paths, scratch) + ticks, " ".join([self._found.stamp, *ticks]).encode()

    def scans(self, plane: str | None) -> Steps[list[Scan]]:
        yield from self._read()
        studies = self._found.exam.studies
        if plane not in studies and len(studies) != 1:
            raise InputError(_("The chosen scans have no plane {name}. Choose its own scans.").format(name=plane))
        return scansOfStudy(studies[plane] if plane in studies else next(iter(studies.values())))

    def _read(self) -> Steps[None]:
        found = self._found
        if (yield from inThread(lambda: found.hasChanged)):
            raise InputError(_("The files have changed since they were chosen. Choose them again."))
        if self._hasTicks:
            again = yield from inThread(findExams, self._source)
            self._found, self._hasTicks = next(one for one in again if one.owner == found.owner), False


class ScanInput:
    """Scans in memory, of no known patient."""

    def __init__(self, scans: list[Scan]) -> None:
        self._scans, self.name, self.studyUID = scans, "InvTag", ""

    @property
    def dicomFiles(self) -> list[str]:
        return []

    def ownerItem(self) -> int:
        return 0

    def arguments(self, scratch: Path) -> Steps[tuple[list[str], bytes]]:
        arguments, identity = [], hashlib.sha256()
        for number, scan in enumerate(self._scans, 1):
            arguments.append("--series")
            for frame in range(len(scan.frames)):
                # Named after the table's cells, not the volumes: these names end up in a result that people share.
                path = scratch / f"S{number}_{frame:02}.nii"
                yield from inThread(scan.writeFrame, frame, path)
                identity.update(path.name.encode() + path.with_suffix(".json").read_bytes())
                yield from inThread(lambda file: identity.update(file.read_bytes()), path)
                arguments.append(path.name)
        return arguments, identity.digest()

    def scans(self, plane: str | None) -> Steps[list[Scan]]:
        yield None
        return self._scans


class TableInput(ScanInput):
    def __init__(self, table: InputTable) -> None:
        super().__init__(scansIn(table))
        self._nodes = table.nodes
        self.studyUID = Patients.studyUID(self.ownerItem())
        name = self._nodes[0].GetName() or ""
        self.name = name if table.columns[0].sequence else re.sub(r"[\W_]*\d+$", "", name) or name

    @property
    def dicomFiles(self) -> list[str]:
        return [str(file) for node in self._nodes if node.GetScene() for file in Database.dicomFilesOf(node)]

    def ownerItem(self) -> int:
        return Patients.commonOwner(node for node in self._nodes if node.GetScene())

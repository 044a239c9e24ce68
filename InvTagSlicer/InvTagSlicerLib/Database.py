"""Slicer's DICOM database, and the way back from a node to the files that it was loaded from."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from .Patients import Owner, proxyOf
from .Steps import Steps

_UIDS = "DICOM.instanceUIDs"


def listStudies() -> Steps[list[Owner]]:
    """The newest first."""
    studies = []
    for number, patient in enumerate(database.patients() if (database := _database()) else (), 1):
        patientID, name = (database.fieldForPatient(field, patient) for field in ("PatientID", "PatientsName"))
        for uid in database.studiesForPatient(patient):
            description, date = (database.fieldForStudy(field, uid) for field in ("StudyDescription", "StudyDate"))
            studies.append(Owner(uid, description, patientID, name, date.replace("-", "")))
        if number % 50 == 0:
            yield None
    return sorted(studies, key=lambda study: study.date, reverse=True)


def filesOfStudy(studyUID: str) -> list[Path]:
    database = _database()
    series = database.seriesForStudy(studyUID) if database else ()
    return sorted({Path(file) for uid in series for file in database.filesForSeries(uid) if file})


def dicomFilesOf(node: slicer.vtkMRMLNode) -> list[Path]:
    """Empty unless every one of them is still there."""
    database = _database()
    files = [database.fileForInstance(uid) for uid in _instanceUIDs(node)] if database else []
    return list(map(Path, files)) if all(Path(file).is_file() for file in files) else []


def sliceThicknessMm(node: slicer.vtkMRMLNode) -> float | None:
    """Slicer gives a single slice a spacing of 1 mm."""
    database, uids = _database(), _instanceUIDs(node)
    try:
        return float(database.instanceValue(uids[0], "0018,0050")) if database and uids else None
    except ValueError:
        return None


def requireOneStudy(nodes: list[slicer.vtkMRMLNode]) -> None:
    """By the images themselves, since a node can be dragged out of its study, or lose it with its browser."""
    database, names = _database(), {}
    for node in nodes if database else ():
        if (uids := _instanceUIDs(node)) and (study := database.instanceValue(uids[0], "0020,000D")):
            names[study] = node.GetName()
    if len(names) > 1:
        message = _('"{one}" and "{other}" were loaded from different studies. Choose both from the same study.')
        raise InputError(message.format(**dict(zip(("one", "other"), names.values(), strict=False))))


def _instanceUIDs(node: slicer.vtkMRMLNode) -> list[str]:
    """A sequence has none of its own, and its proxy those of one frame. The proxy's hierarchy item has them all."""
    holders, hierarchy = [node], slicer.mrmlScene.GetSubjectHierarchyNode()
    if node.IsA("vtkMRMLSequenceNode"):
        holders += [node.GetNthDataNode(n) for n in range(node.GetNumberOfDataNodes())]
    lists = [holder.GetAttribute(_UIDS) or "" for holder in holders]
    if item := hierarchy.GetItemByDataNode(proxyOf(node) or node):
        lists.append(hierarchy.GetItemUID(item, "DICOMInstanceUID"))
    return list(dict.fromkeys(" ".join(lists).split()))


def _database() -> Any:
    """None if the DICOM module is switched off, or has not been given a folder yet."""
    database = getattr(slicer, "dicomDatabase", None)
    return database if database is not None and database.isOpen else None

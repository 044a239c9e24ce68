"""Whose scan a node is, by its ancestors in the subject hierarchy. An item of 0 means that nobody is known."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pydicom
import slicer
from pydicom.errors import InvalidDicomError
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

_OWNER = "InvTag.Owner"
"""Marks a folder item that stands in for a study, for scans that name no patient. Its value tells them apart."""


@dataclass(frozen=True)
class Owner:
    """A DICOM study and its patient; or, with a name alone, a folder of scans that say nothing of theirs."""

    uid: str
    name: str
    patientID: str | None = None
    patientName: str = ""
    date: str = ""

    @staticmethod
    def ofFile(file: Path) -> Owner | None:
        try:
            header = pydicom.dcmread(file, stop_before_pixels=True)
        except (InvalidDicomError, OSError):
            return None
        keywords = ("StudyInstanceUID", "StudyDescription", "PatientID", "PatientName", "StudyDate")
        owner = Owner(*(str(header.get(keyword) or "") for keyword in keywords))
        return owner if owner.uid else None

    @property
    def label(self) -> str:
        if self.patientID is None:
            return self.name
        patient = self.patientName.replace("^", " ").strip() or _("No name")
        patient += f" ({self.patientID})" if self.patientID else ""
        date = f"{self.date[:4]}-{self.date[4:6]}-{self.date[6:]}" if len(self.date) == 8 else self.date
        return " · ".join(filter(None, [patient, date, self.name]))

    def findItem(self) -> int:
        return _hierarchy().GetItemByUID(_OWNER if self.patientID is None else "DICOM", self.uid)

    def item(self) -> int:
        """Made as Slicer's DICOM module makes it, so that scans that are loaded later join it."""
        hierarchy = _hierarchy()
        if found := self.findItem():
            return found
        if self.patientID is None:
            folder = hierarchy.CreateFolderItem(hierarchy.GetSceneItemID(), hierarchy.GenerateUniqueItemName(self.name))
            hierarchy.SetItemUID(folder, _OWNER, self.uid)
            return folder
        patientID = self.patientID or f"Patient-{self.uid}"
        patient = hierarchy.GetItemByUID("DICOM", patientID)
        if not patient:
            name = self.patientName or "No name"
            patient = hierarchy.CreateSubjectItem(hierarchy.GetSceneItemID(), f"{name} ({patientID})")
            _describe(patient, patientID, PatientName=name, PatientID=patientID)
        name = self.name or "No study description"
        study = hierarchy.CreateStudyItem(patient, f"{name} ({self.date})" if self.date else name)
        _describe(study, self.uid, StudyDescription=name, StudyInstanceUID=self.uid, StudyDate=self.date)
        return study


def ownerItem(node: slicer.vtkMRMLNode) -> int:
    """The study, else the patient, else the folder of scans that the node is filed under."""
    hierarchy = _hierarchy()
    item = hierarchy.GetItemByDataNode(proxyOf(node) or node)
    while item and item != hierarchy.GetSceneItemID():
        if hierarchy.GetItemLevel(item) in ("Study", "Patient") or hierarchy.GetItemUID(item, _OWNER):
            return item
        item = hierarchy.GetItemParent(item)
    return 0


def itemLabel(item: int) -> str:
    if not item:
        return _("no patient")
    hierarchy = _hierarchy()
    items = dict.fromkeys([hierarchy.GetItemAncestorAtLevel(item, "Patient"), item])
    return " · ".join(hierarchy.GetItemName(one) for one in items if one)


def studyUID(item: int) -> str:
    """Empty unless the item is a DICOM study."""
    isStudy = item and _hierarchy().GetItemLevel(item) == "Study"
    return _hierarchy().GetItemUID(item, "DICOM") if isStudy else ""


def commonOwner(nodes: Iterable[slicer.vtkMRMLNode]) -> int:
    """Raises InputError if they belong to different patients or studies."""
    first: slicer.vtkMRMLNode = None
    owner = 0
    for node in nodes:
        item = ownerItem(node)
        if item and owner and not (_isWithin(item, owner) or _isWithin(owner, item)):
            message = _('"{one}" belongs to {first}, and "{other}" to {second}. Choose both from the same study.')
            names = {"one": first.GetName(), "other": node.GetName()}
            raise InputError(message.format(**names, first=itemLabel(owner), second=itemLabel(item)))
        if item and (not owner or _isWithin(item, owner)):
            first, owner = node, item
    return owner


def proxyOf(node: slicer.vtkMRMLNode) -> slicer.vtkMRMLNode | None:
    """Of a sequence, the node that shows its current frame. Slicer files that one under the patient."""
    if not node.IsA("vtkMRMLSequenceNode"):
        return None
    browser = slicer.modules.sequences.logic().GetFirstBrowserNodeForSequenceNode(node)
    return browser.GetProxyNode(node) if browser else None


def _isWithin(item: int, ancestor: int) -> bool:
    return ancestor in (item, _hierarchy().GetItemAncestorAtLevel(item, "Patient"))


def _describe(item: int, uid: str, **tags: str) -> None:
    _hierarchy().SetItemUID(item, "DICOM", uid)
    for keyword, value in tags.items():
        _hierarchy().SetItemAttribute(item, f"DICOM.{keyword}", value)


def _hierarchy() -> slicer.vtkMRMLSubjectHierarchyNode:
    return slicer.mrmlScene.GetSubjectHierarchyNode()

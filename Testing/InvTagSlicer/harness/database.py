"""A stand-in for Slicer's DICOM database, which indexes real files."""

import shutil
from pathlib import Path

import pydicom
from PySide6 import QtCore

from .api import stand_in


@stand_in()
class ctkDICOMDatabase(QtCore.QObject):
    """As the real one, it numbers its patients, gives dates with dashes, and answers "" for what it does not know."""

    isOpen = QtCore.Property(bool, lambda self: True)

    def __init__(self):
        super().__init__()
        self._clear()

    def _clear(self):
        self._headers, self._patients = {}, []

    def _import(self, folder, copy_into=None):
        """Slicer either links to the files, or copies them under names of its own. Returns the study's UID."""
        for file in sorted(Path(folder).rglob("*.dcm")):
            header = pydicom.dcmread(file, stop_before_pixels=True)
            if copy_into:
                short = [header.StudyInstanceUID[-8:], header.SeriesInstanceUID[-8:], header.SOPInstanceUID[-16:]]
                Path(copy_into, *short[:2]).mkdir(parents=True, exist_ok=True)
                file = shutil.copy(file, Path(copy_into, *short[:2], f"{short[2]}.dcm"))
            self._headers[str(file)] = header
            if _patient(header) not in self._patients:
                self._patients.append(_patient(header))
        return header.StudyInstanceUID

    def _files(self, keyword, value):
        return [file for file, header in self._headers.items() if header.get(keyword) == value]

    def patients(self):
        return tuple(str(number + 1) for number in range(len(self._patients)))

    def fieldForPatient(self, field, patient):
        return dict(zip(("PatientID", "PatientsName"), self._patients[int(patient) - 1], strict=True))[field]

    def studiesForPatient(self, patient):
        own = (header for header in self._headers.values() if _patient(header) == self._patients[int(patient) - 1])
        return tuple(dict.fromkeys(header.StudyInstanceUID for header in own))

    def fieldForStudy(self, field, study):
        value = self._headers[self._files("StudyInstanceUID", study)[0]].get(field, "")
        return f"{value[:4]}-{value[4:6]}-{value[6:]}" if field == "StudyDate" and value else value

    def seriesForStudy(self, study):
        files = self._files("StudyInstanceUID", study)
        return tuple(dict.fromkeys(self._headers[file].SeriesInstanceUID for file in files))

    def filesForSeries(self, series):
        return tuple(self._files("SeriesInstanceUID", series))

    def fileForInstance(self, instance):
        return next(iter(self._files("SOPInstanceUID", instance)), "")

    def instanceValue(self, instance, tag):
        header = self._headers.get(self.fileForInstance(instance), {})
        element = header.get(int(tag.replace(",", ""), 16))
        return "" if element is None else str(element.value)


def _patient(header):
    return str(header.get("PatientID", "")), str(header.get("PatientName", ""))

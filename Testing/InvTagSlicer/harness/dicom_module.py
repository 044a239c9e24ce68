"""The nodes that Slicer's DICOM module makes of a study, with their attributes and subject hierarchy items.

A cine is loaded by MultiVolumeImporterPlugin.py of fedorov/MultiVolumeImporter (c8a37eb, in both versions):

- 5.10 calls its `examine`, which prefers a sequence. The sequence has the trigger times as an attribute, and no UIDs.
- 5.12.0 to 5.12.3 call `examineFiles` by way of DICOMPlugin.examineForImport, and get a multi-volume.

An enhanced MR file is loaded by DICOMScalarVolumePlugin.py, as one volume whose slices are the frames.
All are filed by DICOMPlugin.addSeriesInSubjectHierarchy.
"""

import numpy as np
import pydicom
import slicer
import vtk
from vtk.util import numpy_support

from .api import stand_in
from .application import application

VERSIONS = ("5.10", "5.12")


@stand_in(plain=["GetClassName", "IsA"])
class vtkMRMLMultiVolumeNode(slicer.vtkMRMLScalarVolumeNode):
    """slicer-core lacks it. The real one has this parent too, and keeps its frames as components."""

    def GetClassName(self):
        return "vtkMRMLMultiVolumeNode"

    def IsA(self, kind):
        return kind == self.GetClassName() or super().IsA(kind)


def load_study(study, version):
    """Returns the node that each series is shown by. The last is in the slice views."""
    database, shown = application._database, []
    for series in database.seriesForStudy(study):
        images = [pydicom.dcmread(file) for file in database.filesForSeries(series)]
        name = f"{images[0].SeriesNumber}: {images[0].SeriesDescription}"
        if "PerFrameFunctionalGroupsSequence" in images[0]:
            node = _volume(images[0].pixel_array, np.eye(4), images)
            node.SetName(name)
            slicer.mrmlScene.AddNode(node).CreateDefaultDisplayNodes()
        else:
            images.sort(key=lambda image: float(image.TriggerTime))
            node = (_sequence if version == "5.10" else _multi_volume)(images, name.replace(":", ": MR", 1))
        _file_under_patient(node, images)
        slicer.util.setSliceViewerLayers(background=node)
        shown.append(node)
    return shown


def _sequence(images, name):
    scene = slicer.mrmlScene
    sequence = scene.AddNewNodeByClass(
        "vtkMRMLSequenceNode", f"{name} - {len(images)} frames Volume Sequence by TriggerTime"
    )
    sequence.SetIndexName("")
    sequence.SetIndexUnit("")
    _label_frames(sequence, images)
    sequence.SetAttribute("MultiVolume.FrameFileList", ",".join(image.filename for image in images))
    for frame, image in enumerate(images):
        sequence.SetDataNodeAtValue(_volume(image.pixel_array[None], _ijk_to_ras(image), [image]), str(frame))
    browser = scene.AddNewNodeByClass("vtkMRMLSequenceBrowserNode", f"{sequence.GetName()} browser")
    browser.SetAndObserveMasterSequenceNodeID(sequence.GetID())
    browser.SetSaveChanges(sequence, True)
    browser.SetOverwriteProxyName(sequence, True)
    slicer.modules.sequences.logic().UpdateProxyNodesFromSequences(browser)
    return browser.GetProxyNode(sequence)


def _multi_volume(images, name):
    frames = np.stack([image.pixel_array for image in images], -1)[None]
    node = _volume(frames, _ijk_to_ras(images[0]), images, vtkMRMLMultiVolumeNode)
    node.SetName(f"{name} - {len(images)} frames MultiVolume by TriggerTime")
    _label_frames(node, images)
    return slicer.mrmlScene.AddNode(node)


def _label_frames(node, images):
    node.SetAttribute("MultiVolume.FrameLabels", ",".join(str(float(image.TriggerTime)) for image in images))
    node.SetAttribute("MultiVolume.FrameIdentifyingDICOMTagName", "TriggerTime")
    node.SetAttribute("MultiVolume.FrameIdentifyingDICOMTagUnits", "ms")
    node.SetAttribute("MultiVolume.NumberOfFrames", str(len(images)))


def _volume(voxels, ijk_to_ras, images, kind=slicer.vtkMRMLScalarVolumeNode):
    image, node = vtk.vtkImageData(), kind()
    image.SetDimensions(voxels.shape[2::-1])
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(voxels.reshape(np.prod(voxels.shape[:3]), -1), True))
    node.SetAndObserveImageData(image)
    node.SetIJKToRASMatrix(slicer.util.vtkMatrixFromArray(ijk_to_ras))
    node.SetAttribute("DICOM.instanceUIDs", _uids(images))
    return node


def _ijk_to_ras(image):
    """A single slice is 1 mm thick, whatever its header says."""
    along, down = np.reshape(np.array(image.ImageOrientationPatient, float), (2, 3))
    between_rows, between_columns = map(float, image.PixelSpacing)
    matrix = np.eye(4)
    matrix[:3] = np.c_[
        along * between_columns, down * between_rows, np.cross(along, down), np.array(image.ImagePositionPatient, float)
    ]
    return np.diag([-1, -1, 1, 1]) @ matrix


def _uids(images):
    return " ".join(image.SOPInstanceUID for image in images)


def _file_under_patient(node, images):
    hierarchy, first = slicer.mrmlScene.GetSubjectHierarchyNode(), images[0]
    names = slicer.vtkMRMLSubjectHierarchyConstants
    item = hierarchy.CreateItem(hierarchy.GetSceneItemID(), node)
    hierarchy.SetItemUID(item, names.GetDICOMUIDName(), first.SeriesInstanceUID)
    hierarchy.SetItemUID(item, names.GetDICOMInstanceUIDName(), _uids(images))
    patient_id = first.PatientID or f"Patient-{first.StudyInstanceUID}"
    slicer.vtkSlicerSubjectHierarchyModuleLogic.InsertDicomSeriesInHierarchy(
        hierarchy, patient_id, first.StudyInstanceUID, first.SeriesInstanceUID
    )
    study = hierarchy.GetItemParent(item)
    patient = hierarchy.GetItemParent(study)
    hierarchy.SetItemName(
        study, f"{first.get('StudyDescription') or 'No study description'} ({first.get('StudyDate')})"
    )
    hierarchy.SetItemAttribute(study, names.GetDICOMStudyInstanceUIDAttributeName(), first.StudyInstanceUID)
    hierarchy.SetItemName(patient, f"{first.PatientName} ({patient_id})")
    hierarchy.SetItemAttribute(patient, names.GetDICOMPatientNameAttributeName(), str(first.PatientName))
    hierarchy.SetItemAttribute(patient, names.GetDICOMPatientIDAttributeName(), patient_id)

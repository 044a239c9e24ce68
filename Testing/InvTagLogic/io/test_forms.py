"""The same scan, saved in each way that people do, loads as the same voxels in the same places."""

import gzip
import json
import os
import tracemalloc
import unicodedata
from functools import partial

import nibabel
import numpy as np
import pytest

from InvTagLogic import load_study
from InvTagLogic.core.errors import InputError

from .phantom import (
    NAMES,
    STACK,
    Stack,
    assert_is_the_phantom,
    assert_shows,
    nifti_image,
    write_cines,
    write_frames,
    write_itk,
    write_nifti,
    write_nrrd,
)

SLICE = Stack.centred((48, 44, 1), (1.2, 1.2, 8), np.eye(3))


def as_type(dtype):
    return lambda voxels: voxels.astype(dtype)


def write_scaled(path, voxels, stack):
    image = nifti_image(voxels, stack)
    image.set_data_dtype(np.int16)  # nibabel then chooses a slope and an intercept
    image.to_filename(path)


def write_big_endian(path, voxels, stack):
    nibabel.Nifti1Image(voxels, None, nifti_image(voxels, stack).header.as_byteswapped(">")).to_filename(path)


def write_in_metres(path, voxels, stack):
    image = nifti_image(voxels, Stack(stack.shape, np.diag([1e-3, 1e-3, 1e-3, 1]) @ stack.affine))
    image.header.set_xyzt_units("meter")
    image.to_filename(path)


def write_unpacked_by_a_browser(path, voxels, stack):
    path.write_bytes(nifti_image(voxels, stack).to_bytes())


def with_clutter(folder):
    write_frames(folder)
    write_frames(folder / "__MACOSX", "._{s}_{t:02}.nii")
    for name in ("._a_00.nii", ".DS_Store", "Thumbs.db", "desktop.ini", "notes.txt"):
        (folder / name).write_bytes(b"\0\5\26\7Mac OS X")
    (folder / "empty folder").mkdir()


FORMS = {
    "float32": write_frames,
    "float64": partial(write_frames, convert=as_type(np.float64)),
    "int16": partial(write_frames, convert=as_type(np.int16)),
    "uint16": partial(write_frames, convert=as_type(np.uint16)),
    "complex": partial(write_frames, convert=lambda voxels: (voxels * np.exp(2j)).astype(np.complex64)),
    "slope and intercept": partial(write_frames, write=write_scaled),
    "big-endian": partial(write_frames, write=write_big_endian),
    "metres": partial(write_frames, write=write_in_metres),
    "flipped": partial(write_frames, stack=STACK.reoriented(flipped=[0])),
    "permuted": partial(write_frames, stack=STACK.reoriented((2, 0, 1))),
    "qform only": partial(write_frames, sform=0, stack=STACK.reoriented(flipped=[2])),
    "sform only": partial(write_frames, qform=0, sform=2),
    "NIfTI-2": partial(write_frames, kind=nibabel.Nifti2Image),
    "gzip": partial(write_frames, name="{s}_{t}.nii.gz"),
    "gzip in name only": partial(write_frames, name="{s}_{t}.nii.gz", write=write_unpacked_by_a_browser),
    "upper-case NIfTI": partial(write_frames, name="{s}_{t}.NII.GZ"),
    "upper-case NRRD": partial(write_frames, name="{s}_{t}.NRRD", write=write_itk),
    "upper-case MetaImage": partial(write_frames, name="{s}_{t}.MHA", write=write_itk),
    "NIfTI by ITK": partial(write_frames, write=write_itk),
    "NRRD in RAS": partial(write_frames, name="{s}_{t}.nrrd", write=write_nrrd, ras=True),
    "NRRD in bzip2": partial(write_frames, name="{s}_{t}.nrrd", write=write_nrrd, encoding="bzip2"),
    "NRRD of uint16": partial(write_frames, name="{s}_{t}.nrrd", write=write_itk, convert=as_type(np.uint16)),
    "NRRD, detached": partial(write_frames, name="{s}_{t}.nhdr", write=write_itk, compress=True),
    "MetaImage, compressed": partial(write_frames, name="{s}_{t}.mha", write=write_itk, compress=True),
    "MetaImage, detached": partial(write_frames, name="{s}_{t}.mhd", write=write_itk, convert=as_type(np.int16)),
    "4D NIfTI": write_cines,
    "4D NIfTI in gzip": partial(write_cines, name="{s}.nii.gz"),
    "4D MetaImage": partial(write_cines, name="{s}.mha", write=write_itk, compress=True),
    "4D NRRD by ITK": partial(write_cines, name="{s}.nrrd", write=write_itk),
    "sequence, frames last": partial(write_cines, name="{s}.seq.nrrd", write=write_nrrd),
    "sequence, frames first": partial(write_cines, name="{s}.seq.nrrd", write=write_nrrd, frames_first=True),
    "a folder per series": partial(write_frames, name="{s}/{t}.nii"),
    "a folder per frame": partial(write_frames, name="frame{t}/{s}.nii"),
    "numbered folders": partial(write_frames, name="{n}/{u}.nii"),
    "numbered series": partial(write_frames, name="series{n}_{u}.nii"),
    "frame before series": partial(write_frames, name="t{t}_{n}.nii"),
    "BIDS": partial(write_frames, name="sub-01/ses-2/anat/sub-01_ses-2_run-{n}_frame-{u}_T1w.nii.gz"),
    "spaces and accents": partial(write_frames, name="Données de Zoë/心臓 {s} (é) {t}.nii.gz"),
    "accents in MetaImage": partial(write_frames, name="Zoë/é {s} {t}.mha", write=write_itk),
    "system files about": with_clutter,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scan(form, tmp_path):
    FORMS[form](tmp_path)
    study = load_study(tmp_path)
    assert_is_the_phantom(study)
    assert study.warnings == ()
    assert study.frame_times_ms is None


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e9])
def test_any_intensity_scale(scale, tmp_path):
    write_frames(tmp_path, convert=lambda voxels: voxels * scale)
    assert_is_the_phantom(load_study(tmp_path), scale=scale)


def test_frames_are_ordered_by_number_not_by_letter(tmp_path):
    write_frames(tmp_path, "{s}{u}.nii", frames=11)
    assert_is_the_phantom(load_study(tmp_path), frames=11)


def test_an_accent_stored_apart_from_its_letter_is_the_same_name(tmp_path):
    file = write_frames(tmp_path, "é{s}_{t}.nii")[0][1]
    file.rename(file.with_name(unicodedata.normalize("NFD", file.name)))
    assert_is_the_phantom(load_study(tmp_path))


def test_the_voxel_order_of_the_file_is_kept(tmp_path):
    stack = STACK.reoriented((1, 2, 0), [1])
    write_frames(tmp_path, stack=stack)
    series = load_study(tmp_path).series[1]
    np.testing.assert_array_equal(series.frames[2], stack.frame(1, 2))
    np.testing.assert_allclose(series.grid.affine, stack.affine, atol=1e-4)


def test_stated_series_keep_the_order_given(tmp_path):
    a, b, c = write_frames(tmp_path)
    odd = [file.rename(tmp_path / name) for file, name in zip(c, ["z.nii", "x.nii", "y.nii"], strict=True)]
    write_nifti(tmp_path / "whole.nii", STACK.cine(0))
    study = load_study(series=[odd, tmp_path / "whole.nii", list(map(str, b))])
    for series, number in zip(study.series, (2, 0, 1), strict=True):
        assert_shows(series, number)
    assert_is_the_phantom(load_study(*a, *b[::-1], *write_frames(tmp_path)[2]))


@pytest.mark.parametrize("time_axis", [2, 3])
@pytest.mark.parametrize("stated", [False, True])
def test_the_cine_of_one_slice(time_axis, stated, tmp_path):
    for s in range(2):
        cine = SLICE.cine(s, 8)
        write_nifti(tmp_path / f"{NAMES[s]}.nii", cine[:, :, 0] if time_axis == 2 else cine, SLICE)
    study = load_study(series=sorted(tmp_path.iterdir())) if stated else load_study(tmp_path)
    assert [series.grid.shape for series in study.series] == [SLICE.shape] * 2
    for number, series in enumerate(study.series):
        assert_shows(series, number, frames=8)
    assert sum("read as time" in warning for warning in study.warnings) == (2 if time_axis == 2 else 0)


@pytest.mark.parametrize("series", range(3))
@pytest.mark.parametrize("slices", [3, 5, 9, 30])
def test_a_tagged_volume_is_not_taken_for_a_cine(series, slices, tmp_path):
    stack = Stack.centred((48, 44, slices), (1.2, 1.2, 2), np.eye(3)).moved([0, 0, slices])
    write_nifti(tmp_path / "volume.nii", stack.frame(series, 0), stack)
    with pytest.raises(InputError, match="one frame only"):
        load_study(tmp_path)


def test_times_from_the_nifti_header(tmp_path):
    image = nifti_image(STACK.cine(0))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4], image.header["toffset"] = 0.018, 0.01
    image.to_filename(tmp_path / "a.nii")
    assert load_study(tmp_path).frame_times_ms == (10, 28, 46)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_times_and_thickness_from_a_sidecar(encoding, tmp_path):
    write_cines(tmp_path)
    sidecar = {"TriggerDelayTime": [5, 25, 60], "SliceThickness": 3, "InstitutionName": "Hôpital"}
    (tmp_path / "a.json").write_text(json.dumps(sidecar, ensure_ascii=False), encoding)
    study = load_study(tmp_path)
    assert (study.frame_times_ms, study.series[0].slice_thickness_mm) == ((5, 25, 60), 3)


def test_a_sequence_saved_by_slicer(tmp_path):
    slicer = pytest.importorskip("slicer")
    files = write_frames(tmp_path / "frames", "{s}_{t}.nrrd", write_itk)
    for name, frames in zip(NAMES, files, strict=True):
        scene = slicer.vtkMRMLScene()
        sequence = scene.AddNewNodeByClass("vtkMRMLSequenceNode")
        sequence.SetIndexUnit("ms")
        for file, time in zip(frames, ("7", "21.5", "40"), strict=True):
            volume, reader = slicer.vtkMRMLScalarVolumeNode(), slicer.vtkMRMLVolumeArchetypeStorageNode()
            reader.SetFileName(str(file))
            assert reader.ReadData(volume)
            sequence.SetDataNodeAtValue(volume, time)
        writer = scene.AddNewNodeByClass("vtkMRMLVolumeSequenceStorageNode")
        writer.SetFileName(str(tmp_path / f"{name}.seq.nrrd"))
        assert writer.WriteData(sequence)
    study = load_study(*sorted(tmp_path.glob("*.seq.nrrd")))
    assert_is_the_phantom(study)
    assert study.frame_times_ms == (7, 21.5, 40)
    assert [series.name for series in study.series] == list(NAMES)


def test_nans_stay_in_place_with_a_warning(tmp_path):
    write_frames(tmp_path)
    voxels = STACK.frame(1, 2)
    voxels[3, 4, 5], voxels[0, 0, 1] = np.nan, np.inf
    write_nifti(tmp_path / "b_02.nii", voxels)
    study = load_study(tmp_path)
    assert np.argwhere(np.isnan(study.series[1].frames[2])).tolist() == [[0, 0, 1], [3, 4, 5]]
    assert study.warnings == ("2 voxels of 'b' are NaN or infinite, first in b_02.nii. They are masked.",)


def disagreeing_forms(path, voxels, stack):
    image = nifti_image(voxels, stack)
    image.set_qform(np.eye(4), code=1)
    image.header["pixdim"][1:4] = stack.spacing_mm
    image.to_filename(path)


DOUBTS = {
    "qform and sform of a_00.nii disagree": partial(write_frames, write=disagreeing_forms),
    "does not say where it lies": partial(write_frames, qform=0, sform=0),
    "far below zero": partial(write_frames, convert=lambda voxels: (voxels - voxels.mean()) / voxels.std()),
    "t1.nii was left out": lambda at: (write_frames(at), write_nifti(at / "t1.nii", STACK.frame(4, 0))),
    "a_02.nii is a copy of a_01.nii": lambda at: (write_frames(at), write_nifti(at / "a_02.nii", STACK.frame(0, 1))),
    "has a gap after a_01.nii": lambda at: [files[2].unlink() for files in write_frames(at, frames=4)],
    "share only": lambda at: (
        write_frames(at),
        write_frames(at, stack=STACK.moved(STACK.affine[:3, 0] * 12), series=1),
    ),
}


@pytest.mark.parametrize("warning", DOUBTS)
def test_what_is_usable_but_doubtful_gets_a_warning(warning, tmp_path):
    DOUBTS[warning](tmp_path)
    study = load_study(tmp_path)
    assert len(study.series) == 3
    assert warning in " ".join(study.warnings)
    assert str(tmp_path) not in " ".join(study.warnings)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_memory_does_not_grow_with_the_frames(name, tmp_path):
    stack = Stack.centred((64, 64, 32), (1, 1, 1))
    first, peaks = stack.frame(0, 0), {}
    for frames in (2, 6, 60):  # the first round pays for the imports
        content = nifti_image(first[..., None] + np.arange(frames, dtype=np.float32), stack).to_bytes()
        (tmp_path / name).write_bytes(gzip.compress(content, 1) if name.endswith("gz") else content)
        tracemalloc.start()
        assert [frame.min() - first.min() for frame in load_study(tmp_path).series[0].frames] == list(range(frames))
        peaks[frames] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peaks[60] < 1.2 * peaks[6]


def test_frames_are_found_after_a_change_of_directory(tmp_path, monkeypatch):
    write_frames(tmp_path / "scans")
    monkeypatch.chdir(tmp_path)
    study = load_study("scans")
    monkeypatch.chdir(tmp_path.parent)
    assert_is_the_phantom(study)


def test_a_file_that_changes_during_a_run_is_noticed(tmp_path):
    files = write_frames(tmp_path)
    study = load_study(tmp_path)
    write_nifti(files[0][1], STACK.frame(0, 5))
    for file in files[0]:
        os.utime(file, (1, 1))
    assert study.series[0].frames[0].any()
    with pytest.raises(InputError, match=r"a_01\.nii has changed"):
        study.series[0].frames[1]

"""Input that cannot be used gets exit status 2, and a message with the file and the cause."""

import gzip
import shutil

import nibabel
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from InvTagLogic import load_study
from InvTagLogic.cli.main import main
from InvTagLogic.core.errors import InputError

from .dicom_writer import write_classic, write_enhanced, write_exam
from .phantom import STACK, Stack, nifti_image, write_cines, write_frames, write_itk, write_nifti, write_nrrd


def cut(file, share):
    content = file.read_bytes()
    file.write_bytes(content[: int(share * len(content))])


def cut_frame(name, share=0.8, **options):
    return lambda at: cut(write_frames(at, name, **options)[1][1], share)


def replace_frame(voxels, stack=STACK):
    return lambda at: write_nifti(write_frames(at)[1][1], voxels, stack)


def remove(*names, frames=3):
    def make(at):
        write_frames(at, frames=frames)
        for name in names:
            (at / name).unlink()

    return make


def replace_series(stack, series=0, scale=1):
    def make(at):
        for t, file in enumerate(write_frames(at)[2]):
            write_nifti(file, scale * stack.frame(series, t), stack)

    return make


def claiming(*sizes):
    def make(at):
        header = nifti_image(STACK.frame(0, 0)).header
        header["dim"][: len(sizes) + 1] = len(sizes), *sizes
        (at / "huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))

    return make


def text_file(name, text):
    return lambda at: (at / name).write_text(text)


def with_a_flipped_bit(at):
    file = write_frames(at, "{s}_{t}.nii.gz")[1][1]
    content = bytearray(file.read_bytes())
    content[-200] ^= 4
    file.write_bytes(content)


def in_two_formats(at):
    write_frames(at)
    write_frames(at, "{s}_{t:02}.nrrd", write_itk)


def copied_folder(at):
    write_frames(at / "first")
    shutil.copytree(at / "first", at / "second")


def dicom_without(chosen):
    def make(at):
        write_exam(at)
        for file in at.glob(f"b/{chosen}"):
            file.unlink()

    return make


SHEARED = Stack(STACK.shape, STACK.affine @ nibabel.affines.from_matvec([[1, 0, 0.5], [0, 1, 0], [0, 0, 1]]))
HUGE_NRRD = "NRRD0004\ntype: float\ndimension: 3\nsizes: 90000 90000 90000\nencoding: gzip\nendian: little\n\n"
HUGE_META = "NDims = 3\nDimSize = 2000 2000 2000\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n"

REFUSALS = {
    "no scans": (text_file("notes.txt", "none"), "notes.txt", "No scans"),
    "an archive": (text_file("scans.zip", "PK"), "scans.zip", "Unpack"),
    "empty file": (cut_frame("{s}_{t}.nii", 0), "b_1.nii", "empty"),
    "cut NIfTI": (cut_frame("{s}_{t}.nii"), "b_1.nii", "cut short"),
    "cut NIfTI header": (cut_frame("{s}_{t}.nii", 0.02), "b_1.nii", "cut short"),
    "cut gzip": (cut_frame("{s}_{t}.nii.gz"), "b_1.nii.gz", "cut short"),
    "cut NRRD": (cut_frame("{s}_{t}.nrrd", write=write_nrrd), "b_1.nrrd", "cut short"),
    "cut NRRD header": (cut_frame("{s}_{t}.nrrd", 0.05, write=write_nrrd), "b_1.nrrd", "cut short"),
    "cut MetaImage": (cut_frame("{s}_{t}.mha", write=write_itk, compress=True), "b_1.mha", "cut short"),
    "cut 4D file": (lambda at: (write_cines(at, "{s}.nii.gz"), cut(at / "c.nii.gz", 0.9)), "c.nii.gz", "cut short"),
    "cut DICOM": (lambda at: cut(write_classic(at, 0)[4], 0.95), "1_1.dcm", "cut short"),
    "cut DICOM header": (lambda at: cut(write_classic(at, 0)[4], 0.4), "1_1.dcm", "cut short"),
    "cut enhanced DICOM": (lambda at: cut(write_enhanced(at, 0)[0], 0.9), "whole.dcm", "cut short"),
    "a flipped bit": (with_a_flipped_bit, "b_1.nii.gz", "damaged"),
    "text as NIfTI": (text_file("a.nii", "<html>" * 200), "a.nii", "no NIfTI header"),
    "lost data file": (
        lambda at: write_frames(at, "{s}_{t}.mhd", write_itk)[0][0].with_suffix(".raw").unlink(),
        "a_0.raw",
        "missing",
    ),
    "unequal frame counts": (remove("b_02.nii"), "b_00.nii", "unequal frame counts"),
    "a series cut to one frame": (remove("b_01.nii", "b_02.nii"), "b_00.nii", "unequal frame counts"),
    "other frames missing": (remove("a_01.nii", "b_02.nii", "c_03.nii", frames=4), "a_00.nii", "skips a frame"),
    "one frame only": (remove(frames=1), "a_00.nii", "one frame only"),
    "the same series twice": (replace_series(STACK), "c_00.nii", "given twice"),
    "a converted copy": (replace_series(STACK.reoriented((1, 2, 0), [0]), scale=0.3), "c_00.nii", "given twice"),
    "every frame in two formats": (in_two_formats, "a_00.nrrd", "same frame"),
    "two examinations": (copied_folder, "second", "different examinations"),
    "no overlap": (replace_series(STACK.moved([0, 0, 55]), 2, 1e3), "c_00.nii", "do not overlap"),
    "blank frame": (replace_frame(np.zeros(STACK.shape)), "b_01.nii", "blank"),
    "frame of NaN": (replace_frame(np.full(STACK.shape, np.nan)), "b_01.nii", "blank"),
    "frame of another size": (replace_frame(STACK.frame(1, 1)[1:]), "b_01.nii", "differs from"),
    "frame in another place": (replace_frame(STACK.frame(1, 1), STACK.moved([1, 0, 0])), "b_01.nii", "differs from"),
    "ambiguous numbers": (lambda at: write_frames(at, "x_{n}_{u}.nii"), "x_1_1.nii", "--series"),
    "sheared grid": (lambda at: write_frames(at, stack=SHEARED, qform=0), "a_00.nii", "sheared"),
    "wrong unit": (
        lambda at: write_frames(at, stack=Stack.centred(spacing_mm=(2e-3, 2e-3, 4e-3))),
        "a_00.nii",
        "mm across",
    ),
    "a few voxels": (lambda at: write_frames(at, stack=Stack.centred((4, 4, 4))), "a_00.nii", "too small"),
    "vectors": (lambda at: write_nifti(at / "v.nii", STACK.cine(0)[..., None, :]), "v.nii", "vectors"),
    "too long an axis": (claiming(30000, 20, 20), "huge.nii.gz", "too large"),
    "too many voxels": (claiming(1024, 1024, 1024), "huge.nii.gz", "too large"),
    "too many frames": (claiming(20, 20, 20, 30000), "huge.nii.gz", "30000 frames"),
    "too large a NRRD": (text_file("huge.nrrd", HUGE_NRRD), "huge.nrrd", "too large"),
    "too large a MetaImage": (text_file("huge.mha", HUGE_META), "huge.mha", "too large"),
    "too large a DICOM": (lambda at: write_classic(at, 0, Rows=60000), "0_0.dcm", "too large"),
    "a DICOM image missing": (dicom_without("3_1.dcm"), "3_0.dcm", "incomplete"),
    "a DICOM slice missing": (dicom_without("3_*.dcm"), "2_0.dcm", "uneven gaps"),
    "a DICOM frame missing": (dicom_without("*_2.dcm"), "0_0.dcm", "unequal frame counts"),
    "two patients": (
        lambda at: (write_classic(at / "p", 0), write_classic(at / "q", 1, StudyInstanceUID="1.2.9")),
        "0_0.dcm",
        "different examinations",
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_unusable_input_is_refused(case, tmp_path, capsys):
    make, file, cause = REFUSALS[case]
    scans = tmp_path / "scans"
    scans.mkdir()
    make(scans)
    assert main(["reconstruct", str(scans), "--out", str(tmp_path / "out"), "--progress", "none"]) == 2
    message = capsys.readouterr().err.replace(str(tmp_path), "")
    assert file in message
    assert cause in message
    assert message.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_mistakes_in_naming_the_input(tmp_path):
    a, b, _ = write_frames(tmp_path)
    for paths, series, cause in [
        ([tmp_path / "absent"], None, "absent does not exist"),
        ([], None, "either as a folder"),
        ([tmp_path], [a], "either as a folder"),
        ([], [a, a], "given twice"),
        ([], [[a[0], a[1], a[1]], b], "given twice in one series"),
        ([], [f"{tmp_path}@3"], "no DICOM series 3"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_study(*paths, series=series)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha", "whole.dcm"])
def test_a_damaged_header_is_read_or_refused_but_never_crashes(name, tmp_path):
    file = tmp_path / name
    if name.endswith("dcm"):
        write_enhanced(tmp_path, 0, Stack.centred((14, 12, 2)))
    else:
        {".nii": write_nifti, ".nrrd": write_nrrd, ".mha": write_itk}[file.suffix](file, STACK.cine(0))
    whole = file.read_bytes()
    header_bytes = 2000 if name.endswith("dcm") else 400

    @settings(max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    @given(st.dictionaries(st.integers(0, header_bytes), st.integers(0, 255), min_size=1, max_size=3))
    def check(changes):
        content = bytearray(whole)
        for at, byte in changes.items():
            content[at] = byte
        file.write_bytes(content)
        try:
            series = load_study(file).series[0]
        except InputError as error:
            assert str(tmp_path) in str(error)
        else:
            assert series.frames[0].shape == series.grid.shape
            assert np.isfinite(series.grid.affine).all()

    check()

"""The forms in which scanners, converters and anonymisers save an exam: each is read rightly, or its cause is named."""

import json
import re
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid

from InvTagLogic import load_exam
from InvTagLogic.core.errors import InputError

from .chest import APEX, BASE, HEART, MID, TIMES_MS, assert_uses, long_axis, short_axis, write_all, write_series
from .dicom_writer import write_enhanced
from .phantom import TO_RAS, Stack, nifti_image, write_itk, write_nifti, write_nrrd

STACK, LEVELS, MOVED = short_axis(slices=3, gap_mm=10), [BASE, MID, APEX], MID.but(breath_mm=4)
ROWS, COLUMNS = MID.but(tags="i"), MID.but(tags="j")


def kind(*words):
    return {"ImageType": ["ORIGINAL", "PRIMARY", *words]}


def with_commas(files):
    for file in files:
        content, header = bytearray(file.read_bytes()), pydicom.dcmread(file)
        for raw in (one for one in map(header.get_item, header.keys()) if one.VR == "DS"):
            content[raw.value_tell : raw.value_tell + raw.length] = raw.value.replace(b".", b",")
        file.write_bytes(content)


def in_one_series(at, cines, times=None, **fields):
    for n, (cine, own) in enumerate(zip(cines, times or [TIMES_MS] * len(cines), strict=True)):
        header = {key: value[n] for key, value in fields.items()}
        each = lambda k, t, n=n: {"InstanceNumber": 10 * n + t + 1}  # noqa: E731
        write_series(at / str(n), 1, "tag", cine, own, each=each, **header)


def as_files(at, name, write=write_nifti, cines=LEVELS):
    for n, cine in enumerate(cines, 1):
        for t in range(5) if "{t" in name else [None]:
            write(at / name.format(n=n, t=t), cine.cine(0, 5) if t is None else cine.frame(0, t), cine)


def as_pair(suffix):
    image = nifti_image(MID.cine(0, 5), MID, kind=nibabel.Nifti1Pair)
    return lambda at: image.to_filename(at / f"tag{suffix}")


def ge_with(part, syntax):
    def write(at):
        in_one_series(at, [MID, MID.but(inverted_from=3000)], syntax=[syntax] * 2)
        for file in at.glob("*/1/*"):
            image = pydicom.dcmread(file)
            image.private_block(0x0043, "GEMS_PARM_01", create=True).add_new(0x2F, "SS", part * int(file.parts[-3]))
            image.save_as(file)

    return write


def beside(cine, name="other", number=2, **fields):
    return lambda at: (write_series(at, 1, "tag", MID), write_series(at, number, name, cine, **fields))


def screenshot(**fields):
    blank = dict.fromkeys(["ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "TriggerTime"])
    header = {"SOPClassUID": uid.SecondaryCaptureImageStorage, "ImageType": ["DERIVED", "SECONDARY"], "Columns": 3840}
    return beside(MID, "Screen", times_ms=[0], **blank | header | fields)


def new_per_image(*keywords, **fields):
    each = lambda k, t: {keyword: uid.generate_uid() for keyword in keywords}  # noqa: E731
    return lambda at: write_all(at, [ROWS, COLUMNS, APEX], each=each, **fields)


def converted_too(at):
    write_series(at, 1, "tag", MID)
    write_nifti(at / "converted/tag_1.nii.gz", MID.cine(0, 5), MID)


def with_sidecars(at):
    for name, cine, time in (("a", MID, "10:30:00"), ("b", MOVED, "10:20:00")):
        write_nifti(at / f"{name}.nii", cine.cine(0, 5), cine)
        (at / f"{name}.json").write_text(json.dumps({"AcquisitionTime": time}))


ANONYMISED = [[ROWS, COLUMNS], APEX]
TILTED = short_axis(1.5, heart=HEART @ nibabel.eulerangles.euler2mat(x=0.04))
INVERTED = {"PhotometricInterpretation": "MONOCHROME1"}
FORMS = {
    "decimal commas": (lambda at: with_commas(write_series(at, 1, "tag", STACK, slope=0.5)), [STACK]),
    "MONOCHROME1": (lambda at: write_series(at, 1, "tag", MID.but(inverted_from=4095), **INVERTED), [MID]),
    "MONOCHROME1 in 16 bits, with an intercept": (
        lambda at: write_series(
            at, 1, "tag", MID.but(inverted_from=4095), BitsStored=16, HighBit=15, RescaleIntercept=-4095, **INVERTED
        ),
        [MID],
    ),
    "slices named by level": (lambda at: write_all(at, LEVELS, ["tag_base", "tag_mid", "tag_apex"]), LEVELS),
    "a retake": (lambda at: write_all(at, [BASE, MOVED, APEX, MID]), LEVELS),
    "a retake under another name": (lambda at: write_all(at, [MOVED, MID], ["tag", "tag repeat"]), [MID]),
    "a retake that was planned again": (lambda at: write_all(at, [MID, APEX, TILTED]), [TILTED, APEX]),
    "a retake of one direction": (lambda at: write_all(at, [ROWS.but(breath_mm=3), COLUMNS, ROWS]), [[ROWS, COLUMNS]]),
    "a retake within the series": (lambda at: in_one_series(at, [MOVED, MID], AcquisitionNumber=[1, 2]), [MID]),
    "a retake of a whole stack": (lambda at: write_all(at, [STACK.but(breath_mm=3), STACK]), [STACK]),
    "a retake of one slice of a stack": (
        lambda at: write_all(at, [STACK, short_axis(gap_mm=10, breath_mm=3)]),
        [[short_axis(-10), MID.but(breath_mm=3), short_axis(10)]],
    ),
    "a retake that broke off": (beside(MOVED, "tag", times_ms=TIMES_MS[:2]), [MID]),
    "a retake in NIfTI": (with_sidecars, [MID]),
    "line tags per slice": (
        lambda at: write_all(at, [one.but(tags=a) for one in LEVELS for a in "ij"], [f"tag_{n}" for n in range(6)]),
        [[one.but(tags=axis) for axis in "ij"] for one in LEVELS],
    ),
    "a NIfTI per slice": (lambda at: as_files(at, "tag_{n}.nii"), LEVELS),
    "a NIfTI of (x, y, time) per slice": (
        lambda at: as_files(at, "tag_{n}.nii", lambda path, voxels, cine: write_nifti(path, voxels[:, :, 0], cine)),
        LEVELS,
    ),
    "a NRRD per slice": (lambda at: as_files(at, "tag_{n}.seq.nrrd", write_nrrd), LEVELS),
    "a MetaImage per slice and frame": (lambda at: as_files(at, "x_{n}_{t}.mha", write_itk), LEVELS),
    "a folder of frames per slice": (lambda at: as_files(at, "slice{n}/{t}.nii"), LEVELS),
    "a NIfTI pair": (as_pair(".img"), [MID]),
    "a packed NIfTI pair": (as_pair(".img.gz"), [MID]),
    "a copy without distortion correction": (
        lambda at: in_one_series(at, [MID, MID.but(breath_mm=0.3)], **COPIES),
        [MID],
    ),
    "a derived copy": (beside(MID.but(breath_mm=0.3), "tag_MOCO", ImageType=["DERIVED", "PRIMARY", "M"]), [MID]),
    "a copy sent again under new UIDs": (beside(MID, "tag", 101, AcquisitionTime="100100"), None),
    "a converted copy": (converted_too, [MID]),
    "a grey screenshot": (screenshot(), [MID]),
    "a colour screenshot": (screenshot(SamplesPerPixel=3, PhotometricInterpretation="RGB"), [MID]),
    "a screenshot with a position": (beside(MID, "Screen", times_ms=[0], Columns=3840), [MID]),
    "a protocol name for all": (lambda at: write_all(at, [MID.but(tags=""), MID], ProtocolName="Tagging"), [MID]),
    "names the wrong way round": (lambda at: write_all(at, [MID.but(tags=""), MID], ["tagging", "cine"]), [MID]),
    "one name for tagged and untagged levels": (
        lambda at: write_all(at, [short_axis(8 * n, tags="ij" * (n == -2)) for n in range(-2, 3)]),
        [short_axis(-16)],
    ),
    "an untagged cine beside one direction": (lambda at: write_all(at, [ROWS, MID.but(tags="")]), [ROWS]),
    "an untagged NIfTI": (lambda at: as_files(at, "tag_{n}.nii", cines=[MID, MID.but(tags="")]), [MID]),
    "GE's phase": (ge_with(1, uid.ExplicitVRLittleEndian), [MID]),
    "GE's real part, in implicit VR": (ge_with(2, uid.ImplicitVRLittleEndian), [MID]),
    "Philips' phase": (beside(MID.but(inverted_from=3000), "tag", **kind("PHASE MAP", "P", "FFE")), [MID]),
    "a converter's phase": (
        lambda at: (as_files(at, "tag.nii", cines=[MID]), as_files(at, "tag_ph.nii", cines=[MOVED])),
        [MID],
    ),
    "a series UID per image": (new_per_image("SeriesInstanceUID"), ANONYMISED),
    "every UID per image": (new_per_image("SeriesInstanceUID", "StudyInstanceUID", "FrameOfReferenceUID"), ANONYMISED),
    "one UID for all": (new_per_image(SeriesInstanceUID="1.2", SOPInstanceUID="1.3"), ANONYMISED),
    "no series UID": (new_per_image(SeriesInstanceUID=""), ANONYMISED),
    "no series number": (new_per_image(SeriesNumber=None), ANONYMISED),
    "uneven gaps in a series": (lambda at: in_one_series(at, LEVELS), LEVELS),
    "uneven gaps between series": (lambda at: write_all(at, LEVELS), LEVELS),
    "several views in a series": (lambda at: in_one_series(at, [MID, long_axis()]), [MID, long_axis()]),
    "a slice shifted in its plane": (
        lambda at: in_one_series(at, SHIFTED),
        SHIFTED := [short_axis(-10), MID.moved(5 * HEART[:, 0]), short_axis(10)],
    ),
}
COPIES = {
    "SeriesNumber": [1, 2],
    "SeriesInstanceUID": ["1.1", "1.2"],
    "ImageType": [kind("M", "DIS2D")["ImageType"], kind("M", "ND")["ImageType"]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_scans(form, tmp_path):
    write, planes = FORMS[form]
    write(tmp_path)
    assert_uses(load_exam(tmp_path), *planes or [MID])


@pytest.mark.parametrize("one_series", [False, True])
def test_each_slice_keeps_its_own_number_of_frames(one_series, tmp_path):
    cines, times = [short_axis(-10), MID, short_axis(10)], [TIMES_MS, TIMES_MS, TIMES_MS[:4]]
    if one_series:
        in_one_series(tmp_path, cines, times)
    else:
        for number, (cine, own) in enumerate(zip(cines, times, strict=True), 1):
            write_series(tmp_path, number, "tag", cine, own)
    assert_uses(load_exam(tmp_path), *cines, frames=[5, 5, 4])


def test_enhanced_files_make_an_exam(tmp_path):
    for number, cine in enumerate(cines := [STACK, long_axis(), MID.but(tags="")]):
        write_enhanced(tmp_path / str(number), number, cine, tags={"Tagging": "NONE"})
    assert_uses(load_exam(tmp_path), *cines[:2], frames=[3, 3])


def without(pattern, cines=(MID,), **fields):
    def write(at):
        write_all(at, cines, **fields)
        for file in at.glob(pattern):
            file.unlink()

    return write


def with_sform(scale, pixdim):
    def write(at):
        image = nifti_image(MID.cine(0, 5), MID, qform=0)
        header = image.header.copy()
        header.set_sform(TO_RAS @ MID.affine @ np.diag([*scale, 1]), 1)
        header["pixdim"][1:4] = pixdim
        nibabel.Nifti1Image(image.get_fdata(), None, header).to_filename(at / "tag.nii")

    return write


def with_header_changed(name, write, pattern, replacement):
    def make(at):
        write(at / name, MID.cine(0, 5), MID)
        header, mark, voxels = (at / name).read_bytes().partition(b"\n\n" if name.endswith("nrrd") else b"LOCAL\n")
        (at / name).write_bytes(re.sub(pattern, replacement, header) + mark + voxels)

    return make


def without_positions(at):
    for name, cine in (("a", MID), ("b", long_axis(breath_mm=25))):
        write_nifti(at / f"{name}.nii", cine.cine(0, 5), Stack(cine.shape, np.diag([2.0, 2, 8, 1])))


COUNTED = {"CardiacNumberOfImages": 5}
DOUBTS = {
    "first image lost": (without("1/0_0.dcm", **COUNTED), "4 of its 5 images: the first frame may be missing"),
    "first image lost, uncounted": (without("1/0_0.dcm"), "first frame may be missing"),
    "middle image lost": (without("1/0_2.dcm"), "missing after 50 ms"),
    "last image lost": (without("1/0_4.dcm", **COUNTED), "4 of its 5 images"),
    "first frame of a stack lost": (without("1/*_0.dcm", [STACK]), "first frame may be missing"),
    "first image of one slice lost": (without("1/1_0.dcm", [STACK]), "first frame may be missing"),
    "first image of one direction lost": (without("2/0_0.dcm", [ROWS, COLUMNS]), "unequal frame counts"),
    "sform without voxel size": (with_sform(1 / MID.spacing_mm, MID.spacing_mm), "The pixdim was used"),
    "pixdim without voxel size": (with_sform([1, 1, 1], 1), "The sform was used"),
    "NRRD without voxel size": (with_header_changed("a.nrrd", write_nrrd, rb"\nspace.*", b""), "no voxel size"),
    "MetaImage without voxel size": (with_header_changed("a.mha", write_itk, rb"ElementSpacing.*\n", b""), "no voxel"),
    "DICOM without pixel spacing": (beside(APEX, PixelSpacing=None), "'2 (other)' was left out: it gives no pixel"),
    "DICOM without position": (beside(APEX, ImagePositionPatient=None), "was left out: it gives no position"),
    "NRRD with commas": (with_header_changed("a.nrrd", write_nrrd, rb"\.", b","), "decimal commas"),
    "MetaImage with commas": (with_header_changed("a.mha", write_itk, rb"\.", b","), "decimal commas"),
    "planes without positions": (without_positions, "lost their positions"),
    "a retake": (FORMS["a retake"][0], "'2 (cine)' was left out: it was scanned again as '4 (cine)'"),
    "unmarked phase": (lambda at: in_one_series(at, [MID, replace(MID, inverted_from=3000)]), "several images of one"),
}


@pytest.mark.parametrize("form", DOUBTS)
def test_what_is_ambiguous_has_its_cause_named(form, tmp_path):
    write, cause = DOUBTS[form]
    write(tmp_path)
    try:
        exam = load_exam(tmp_path)
        said = [*exam.warnings, *(warning for study in exam.studies.values() for warning in study.warnings)]
    except InputError as error:
        said = [str(error)]
    assert cause in " ".join(said)


@pytest.mark.parametrize("times_ms", [TIMES_MS, (0, 40, 80, 120, 160)])
def test_a_whole_exam_draws_no_warning(times_ms, tmp_path):
    write_all(tmp_path, [STACK, long_axis()], times_ms=times_ms)
    exam = load_exam(tmp_path)
    assert [exam.warnings, *(study.warnings for study in exam.studies.values())] == [()] * 3

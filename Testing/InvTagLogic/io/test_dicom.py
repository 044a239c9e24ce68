import shutil
import subprocess
from functools import partial
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import encaps, uid

from InvTagLogic import load_study
from InvTagLogic.core.errors import InputError

from .dicom_writer import TIMES_MS, write_classic, write_enhanced, write_exam
from .phantom import STACK, Stack, assert_is_the_phantom, assert_shows

THIN = Stack.centred((14, 12, 3))
PYDICOM_FILES = Path(pydicom.__file__).parent / "data" / "test_files"


def recompressed(compressor):
    """Encoded by GDCM, and split into two fragments an image with no table of offsets."""

    def write(folder, series, stack):
        (file,) = write_enhanced(folder, series, stack)
        dataset, images = pydicom.dcmread(file), []
        for pixels in dataset.pixel_array:
            sitk.WriteImage(sitk.GetImageFromArray(pixels), str(file), True, compressor=compressor)
            packed = pydicom.dcmread(file)
            images.append(next(encaps.generate_frames(packed.PixelData, number_of_frames=1)))
        dataset.file_meta.TransferSyntaxUID = packed.file_meta.TransferSyntaxUID
        dataset.BitsStored, dataset.HighBit = 16, 15
        dataset.add_new("PixelData", "OB", encaps.encapsulate(images, fragments_per_frame=2, has_bot=False))
        dataset.save_as(file)

    return write


def with_a_series_per(part):
    def write(folder, series, stack):
        def each(k, t):
            number = 100 * series + (k if part == "slice" else t)
            return {"SeriesInstanceUID": f"1.2.4.{number}", "SeriesNumber": number}

        write_classic(folder, series, stack, each=each)

    return write


def all_in_one_series(folder, series, stack):
    write_classic(folder, series, stack, SeriesInstanceUID="1.2.5", SeriesNumber=5, AcquisitionNumber=series)


EXPORTS = {
    "classic": write_classic,
    "implicit": partial(write_classic, syntax=uid.ImplicitVRLittleEndian),
    "deflated": partial(write_classic, syntax=uid.DeflatedExplicitVRLittleEndian),
    "run-length": partial(write_classic, syntax=uid.RLELossless),
    "rescaled": partial(write_classic, slope=0.25),
    "enhanced": write_enhanced,
    "enhanced, run-length": partial(write_enhanced, syntax=uid.RLELossless),
    "enhanced, JPEG 2000": recompressed("JPEG2000"),
    "enhanced, lossless JPEG": recompressed("JPEG"),
    "a series per slice": with_a_series_per("slice"),
    "a series per frame": with_a_series_per("frame"),
    "all in one series": all_in_one_series,
}


@pytest.mark.parametrize("export", EXPORTS)
def test_every_export_gives_the_same_scan(export, tmp_path):
    write_exam(tmp_path, EXPORTS[export], stack=THIN)
    study = load_study(tmp_path)
    assert_is_the_phantom(study)
    assert (study.frame_times_ms, study.warnings) == (TIMES_MS, ())
    assert (study.series[0].grid.shape, study.series[0].slice_thickness_mm) == (THIN.shape, 3)


def test_stacks_in_three_planes_keep_their_own_grids(tmp_path):
    stacks = [Stack.centred((14 + n, 12, 4), (2, 2, 6), np.roll(np.eye(3), n, 1)) for n in range(3)]
    for series, stack in enumerate(stacks):
        write_classic(tmp_path / str(series), series, stack.reoriented(flipped=[series]))
    study = load_study(tmp_path)
    assert_is_the_phantom(study)
    assert [series.grid.shape for series in study.series] == [stack.shape for stack in stacks]


def test_the_tagged_series_are_found_in_a_whole_examination(tmp_path):
    exam = tmp_path / "DICOM" / "ST000"
    write_exam(exam, stack=THIN)
    shutil.copytree(exam / "a", exam / "sent again")
    for number, file in enumerate(sorted(exam.glob("[bc]/*.dcm"))):
        file.rename(exam / f"IM{number * 7 % 18:04}")
    write_classic(exam / "scout", 3, THIN, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    write_classic(exam / "anatomy", 4, THIN, times_ms=[0], SeriesDescription="T1")
    write_classic(exam / "plain", 5, THIN, SeriesDescription="cine bSSFP")
    for part in "PRI":
        write_classic(exam / part, 0, THIN.moved([0, 0, 1]), ImageType=["ORIGINAL", "PRIMARY", part])
    for name in ("rtplan.dcm", "CT_small.dcm", "SC_rgb_rle.dcm", "test-SR.dcm", "dicomdirtests/DICOMDIR"):
        shutil.copy(PYDICOM_FILES / name, tmp_path)
    (tmp_path / "viewer.exe").write_bytes(b"MZ" * 100)
    study = load_study(tmp_path)
    assert_is_the_phantom(study)
    assert [series.name for series in study.series] == [f"{9 + n} (tagging {s})" for n, s in enumerate("abc")]
    assert [reason.split("'")[1] for reason in study.left_out][:2] == ["13 (T1)", "14 (cine bSSFP)"]
    assert "cine bSSFP" in study.warnings[0]
    chosen = load_study(series=[f"{tmp_path}@14", f"{tmp_path}@10"])
    assert_shows(chosen.series[0], 5)
    assert_shows(chosen.series[1], 1)


def test_two_tag_directions_of_one_slice_are_not_a_stack(tmp_path):
    one = Stack.centred((14, 12, 1), (2, 2, 8), np.eye(3))
    for series in range(2):
        write_classic(tmp_path / str(series), series, one.moved([0, 0, 0.2 * series]), SeriesDescription="tagging")
    first, second = load_study(tmp_path).series
    assert first.grid.shape == second.grid.shape == one.shape
    assert_shows(second, 1)


def test_without_trigger_times_the_order_is_the_stored_one(tmp_path):
    write_classic(tmp_path, 0, THIN, each=lambda k, t: {"TriggerTime": None, "InstanceNumber": 10 * t + k})
    study = load_study(tmp_path)
    assert_shows(study.series[0], 0)
    assert study.frame_times_ms is None
    assert "no trigger times" in study.warnings[0]


def test_two_directions_that_nothing_tells_apart_are_refused(tmp_path):
    for series in range(2):
        shifted = {"each": lambda k, t, series=series: {"InstanceNumber": 100 * series + 10 * k + t}}
        write_classic(tmp_path / str(series), series, THIN, SeriesInstanceUID="1.2.5", SeriesNumber=5, **shifted)
    with pytest.raises(InputError, match="several images of one slice at one time"):
        load_study(tmp_path)


@pytest.mark.parametrize(("tagging", "spacing", "hint"), [("LINE", 9, 9), ("GRID", 7.23e75, None), ("NONE", 8, None)])
def test_the_tag_spacing_of_a_header_is_only_a_checked_hint(tagging, spacing, hint, tmp_path):
    write_enhanced(tmp_path, 0, THIN, tags={"Tagging": tagging, "TagSpacingFirstDimension": spacing})
    assert load_study(tmp_path).series[0].tag_spacing_hint_mm == hint


def test_the_names_that_go_into_a_result_hold_nothing_of_the_patient(tmp_path):
    (file,) = write_enhanced(tmp_path, 0, THIN, SeriesDescription="tags Gelatine")
    file.rename(tmp_path / "PHANTOM_GELATINE.MR.ID4711.19700203.IMA")
    series = load_study(tmp_path).series[0]
    assert (series.name, series.file_names) == ("9 (tags ***)", ("***_***.MR.***.***.IMA",))


@pytest.mark.parametrize("maker", ["SIEMENS", "Philips", "GE MEDICAL SYSTEMS"])
def test_what_dcm2niix_makes_of_it_is_the_same_scan(maker, tmp_path):
    def each(k, t):
        return {"InstanceNumber": 1 + k + STACK.shape[2] * t}

    write_exam(tmp_path / "dicom", Manufacturer=maker, each=each)
    (tmp_path / "nifti").mkdir()
    command = [dcm2niix.bin, "-z", "i", "-f", "%s_%d", "-o", tmp_path / "nifti", tmp_path / "dicom"]
    subprocess.run(command, check=True, capture_output=True)
    study = load_study(tmp_path / "nifti")
    assert_is_the_phantom(study)
    # Philips's series become a file per trigger time. The others become 4D files, whose sidecars lose the times.
    assert study.frame_times_ms == (TIMES_MS if maker == "Philips" else None)
    assert study.series[0].slice_thickness_mm == 3

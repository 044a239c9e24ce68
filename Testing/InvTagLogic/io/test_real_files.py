"""The real MR files that ship in pydicom and nibabel, against what ITK and nibabel read from them."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from InvTagLogic import load_study
from InvTagLogic.core.errors import InputError
from InvTagLogic.io.scans.grouping import find_series

from .phantom import TO_RAS

PYDICOM = Path(pydicom.__file__).parent / "data" / "test_files"
NIBABEL = Path(nibabel.__file__).parent
ENCODINGS = ["", "_implicit", "_bigendian", "_expb", "_padded", "_RLE", "_jp2klossless", "_jpeg_ls_lossless"]


def assert_lies_as_in_itk(grid, image):
    assert grid.shape == image.GetSize()
    for index in ([0, 0, 0], [n - 1 for n in grid.shape]):
        np.testing.assert_allclose(
            grid.positions(np.array(index)), image.TransformIndexToPhysicalPoint(index), atol=0.02
        )


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_one_real_slice_in_every_encoding(encoding):
    (scan,) = find_series([PYDICOM / f"MR_small{encoding}.dcm"]).scans
    image = sitk.ReadImage(str(PYDICOM / "MR_small.dcm"))
    np.testing.assert_array_equal(scan.frames[0].read(), sitk.GetArrayFromImage(image).T)
    assert_lies_as_in_itk(scan.grid, image)


def test_a_real_truncated_file():
    with pytest.raises(InputError, match=r"MR_truncated\.dcm is damaged or cut short"):
        find_series([PYDICOM / "MR_truncated.dcm"]).scans[0].frames[0].read()


def test_a_real_enhanced_file(tmp_path):
    file = tmp_path / "philips.dcm"
    file.write_bytes(gzip.decompress((NIBABEL / "nicom/tests/data/philips_mprage.dcm.gz").read_bytes()))
    (scan,) = find_series([file]).scans
    assert_lies_as_in_itk(scan.grid, sitk.ReadImage(str(file)))
    assert (scan.says_tagged, scan.tag_spacing_hint_mm) == (False, None)


@pytest.mark.parametrize("name", ["example4d.nii.gz", "example_nifti2.nii.gz", "functional.nii"])
def test_real_4d_nifti(name):
    image = nibabel.load(NIBABEL / "tests/data" / name)
    (series,) = load_study(image.get_filename()).series
    np.testing.assert_allclose(np.stack(series.frames, -1), image.get_fdata(), rtol=1e-6)
    np.testing.assert_allclose(series.grid.affine, TO_RAS @ image.affine, atol=1e-3)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (PYDICOM / "MR_small.dcm", "one frame only"),
        (PYDICOM / "CT_small.dcm", "not an MR image"),
        (PYDICOM / "dicomdirtests/98892003", "one frame only"),
        (NIBABEL / "nicom/tests/data/0.dcm", "mosaic"),
        (NIBABEL / "nicom/tests/data/slicethickness_empty_string.dcm", "one frame only"),
        (NIBABEL / "tests/data/anatomical.nii", "one frame only"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_real_files_that_are_no_tagged_study(file, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load_study(file)
    assert file.name in str(refusal.value)

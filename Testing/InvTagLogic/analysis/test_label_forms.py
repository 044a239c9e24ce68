"""Label maps and markups, as other tools save them: each is read rightly, or its cause is named."""

import gzip
import json
import tracemalloc

import nibabel
import numpy as np
import pytest

from InvTagLogic.analysis.carry import carry_file
from InvTagLogic.analysis.labels import read_regions
from InvTagLogic.analysis.markups import Markups
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid

from ..io.phantom import TO_RAS, Stack, nifti_image, write_itk, write_nifti, write_nrrd
from .closed_forms import linear, result_of

STACK = Stack.centred((20, 22, 18), (2, 2, 3))
LABELS = np.zeros(STACK.shape, np.uint8)
LABELS[5:9, 6:15, 4:8], LABELS[10:16, 3:8, 9:12] = 1, 2
LAYERS = np.stack([LABELS == 1, LABELS == 2], -1).astype(np.uint8)
SEGMENTS = {
    f"Segment{n}_{key}": str(value)
    for n in range(2)
    for key, value in {"ID": n, "Name": f"label {n + 1}", "Layer": n, "LabelValue": 1}.items()
}


@pytest.fixture(scope="module")
def result():
    return result_of(linear(np.eye(3), (2, 0, 0)), grid=Grid(STACK.shape, STACK.affine))


def scaled(dtype):
    def write(path):
        image = nifti_image(LABELS * (1 + 1e-6), STACK)
        image.set_data_dtype(dtype)
        image.to_filename(path)

    return write


def mgh(path):
    nibabel.MGHImage(LABELS.astype(np.int32), TO_RAS @ STACK.affine).to_filename(path)


def segmentation(path, **fields):
    write_nrrd(path, LAYERS, STACK, frames_first=True, **SEGMENTS, **fields)


FORMS = {
    "plain.nii": lambda path: write_nifti(path, LABELS, STACK),
    "scaled to 16 bits.nii.gz": scaled(np.int16),
    "scaled to 8 bits.nii": scaled(np.uint8),
    "nearly whole.nrrd": lambda path: write_nrrd(path, LABELS * 0.99998, STACK),
    "nan for background.nii": lambda path: write_nifti(path, np.where(LABELS, LABELS, np.nan), STACK),
    "one frame.nii": lambda path: write_nifti(path, LABELS[..., None], STACK),
    "in ras.nhdr": lambda path: write_nrrd(path, LABELS, STACK, ras=True),
    "packed.mha": lambda path: write_itk(path, LABELS, STACK, compress=True),
    "freesurfer.mgz": mgh,
    "freesurfer.mgh": mgh,
    "pair.img": lambda path: nifti_image(LABELS, STACK, kind=nibabel.Nifti1Pair).to_filename(path),
    "layers.seg.nrrd": segmentation,
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_regions_that_were_drawn_and_can_be_carried(name, result, tmp_path):
    FORMS[name](tmp_path / name)
    for path in (tmp_path / name, carry_file(result, tmp_path / name, tmp_path / "carried")[0]):
        regions = read_regions(path, result, pytest.fail)
        assert [region.name for region in regions] == ["label 1", "label 2"]
        for value, region in enumerate(regions, 1):
            drawn_mm = nibabel.affines.apply_affine(STACK.affine, np.argwhere(value == LABELS))
            np.testing.assert_allclose(region.mask.grid.positions(np.argwhere(region.mask.voxels)), drawn_mm, atol=1e-3)


def test_other_formats_of_itk_are_read_too(tmp_path):
    write_itk(tmp_path / "labels.vtk", LABELS, Stack.centred(STACK.shape, axes=np.eye(3)))
    assert [region.mask.voxels.sum() for region in read_regions(tmp_path / "labels.vtk")] == [144, 90]


@pytest.mark.parametrize("name", FORMS)
def test_a_copy_that_broke_off_is_refused(name, tmp_path):
    FORMS[name](tmp_path / name)
    file = next(tmp_path.glob("*.raw*"), tmp_path / name)
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_regions(tmp_path / name)


def nifti_claiming(side):
    header = nifti_image(LABELS.astype(float), Stack(STACK.shape, np.eye(4))).header
    header["dim"][1:4] = side
    return gzip.compress(header.binaryblock + bytes(100))


NRRD = "NRRD0004\ntype: double\nendian: little\nencoding: gzip\ndimension: {}\nsizes: {}\n{}\n"
CLAIMS = {
    "a.nii.gz": nifti_claiming(1000),
    "within the limit.nii.gz": nifti_claiming(500),
    "a.nrrd": NRRD.format(3, "1000 1000 1000", "").encode(),
    "a.seg.nrrd": NRRD.format(4, "900 500 500 500", "kinds: list domain domain domain\nSegment0_ID:=a\n").encode(),
    "a.mha": b"NDims = 3\nDimSize = 999 999 999\nElementType = MET_SHORT\nElementDataFile = LOCAL\n",
    "a.vtk": b"# vtk DataFile Version 3.0\nx\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS 999 999 999\n"
    b"SPACING 1 1 1\nORIGIN 0 0 0\nPOINT_DATA 997002999\nSCALARS s short 1\nLOOKUP_TABLE default\n0000",
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_tiny_file_that_claims_to_be_huge_is_refused_without_the_memory(name, tmp_path):
    (tmp_path / name).write_bytes(CLAIMS[name])
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"too large|cut short"):
            read_regions(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def placed(affine):
    return Stack(STACK.shape, affine)


UPRIGHT = np.diag([*STACK.spacing_mm, 1])
DOUBTS = {
    "no origin or axes": (LABELS, placed(UPRIGHT), "lost its position"),
    "nor a voxel size": (LABELS, placed(np.eye(4)), "lost its position"),
    "no origin": (LABELS, STACK.moved(-STACK.affine[:3, 3]), "lost its position"),
    "no axes": (LABELS, placed(UPRIGHT).moved(STACK.affine[:3, 3]), "lost its position"),
    "RAS for LPS": (LABELS, placed(TO_RAS @ STACK.affine), "Check its position"),
    "interpolated": (LABELS * 0.7, STACK, "holds fractions"),
    "faint probabilities": (LABELS * 0.02, STACK, "holds fractions"),
    "several frames": (LAYERS, STACK, "series of volumes"),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_what_is_wrong_with_a_label_map_is_named(case, result, tmp_path):
    (voxels, stack, cause), said = DOUBTS[case], []
    write_nifti(tmp_path / "labels.nii", voxels, stack)
    try:
        read_regions(tmp_path / "labels.nii", result, said.append)
    except InputError as error:
        said.append(str(error))
    assert cause in said[0] and "labels.nii" in said[0]


def as_json(system, *position):
    markup = {"type": "Fiducial", "coordinateSystem": system, "controlPoints": [{"label": "P", "position": position}]}
    return json.dumps({"markups": [markup]})


FCSV = "# Markups fiducial file version = 4.10\n# CoordinateSystem = 0\nid,-10.5,30,41,0,0,0,1,1,1,0,P,,\n"
POINTS = {
    "a.json": as_json("LPS", 10.5, -30, 41).encode(),
    "in ras, with a mark.MRK.JSON": as_json("RAS", -10.5, 30, 41).encode("utf-8-sig"),
    "wide.mrk.json": as_json("LPS", 10.5, -30, 41).encode("utf-16"),
    "old.fcsv": FCSV.encode(),
    "renamed.csv": FCSV.encode(),
    "table.csv": b"label,l,p,s,defined\nP,10.5,-30,41,1\nQ,0,0,0,0\n",
    "from a spreadsheet.csv": "label;R;A;S\r\nP;-10,5;30;41\r\n".encode("utf-8-sig"),
}


@pytest.mark.parametrize("name", POINTS)
def test_every_form_of_points_is_carried(name, result, tmp_path):
    (tmp_path / name).write_bytes(POINTS[name])
    carried = Markups.read(carry_file(result, tmp_path / name, tmp_path / "carried")[1])
    assert carried.labels == ["P"]
    np.testing.assert_allclose(carried.points_mm[0], [[12.5, -30, 41]], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.mrk.json", as_json("LPS", 1, 2, 3)[:-9], "cut short"),
        ("a.fcsv", FCSV[:-12], "cut short"),
        ("a.fcsv", FCSV.replace("CoordinateSystem", "Other"), "RAS or LPS"),
        ("a.csv", "x,y,z\n1,2,3\n", "no columns l, p, s"),
        ("a.csv", "l,p,s\n1,5,2,5,3,5\n", "line 2"),
        ("a.json", '{"EchoTime": 2}', "not a markups file"),
        ("a.json", as_json("LPS", 1, 2, 3) + " " * 2000, "too large"),
    ],
)
def test_what_is_wrong_with_points_is_named(name, text, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("InvTagLogic.analysis.markups.MAX_MARKUP_BYTES", 2000)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        Markups.read(tmp_path / name)

"""An export is sorted into planes by its pixels and its geometry, whatever its series are called."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pydicom import uid
from scipy.spatial.transform import Rotation

from InvTagLogic import load_exam, load_study
from InvTagLogic.cli.main import main
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid
from InvTagLogic.io.scans.tag_pattern import find_pattern

from .chest import APEX, BASE, HEART, MID, TIMES_MS, assert_uses, long_axis, short_axis, write_all, write_series
from .phantom import write_nifti

PLANES = [BASE, MID, APEX, long_axis(0), long_axis(1)]
FEW = settings(max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    untagged = [MID.but(tags=""), long_axis(0, tags=""), short_axis(slices=3, tags="")]
    write_all(folder, PLANES + untagged, ["base", "mid", "apex", "four", "two", "tag planning", "cine", "cine"])
    write_series(folder, 9, "scout", MID, [0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    write_series(folder, 10, "LGE", MID.but(tags=""), [400])
    return folder


def test_an_exam_gives_its_tagged_planes_and_says_why_the_rest_is_left_out(export):
    exam = load_exam(export)
    assert_uses(exam, *PLANES)
    assert {plane.name: plane.view for plane in exam.planes} == {
        **dict.fromkeys(["base", "mid", "apex"], "short_axis"),
        **dict.fromkeys(["four", "two"], "long_axis"),
    }
    assert {one.number: one.reason for one in exam.series if not one.planes} == {
        **dict.fromkeys([6, 7, 8], "shows no tags"),
        9: "is a localiser",
        10: "has one frame only",
    }
    with pytest.raises(InputError, match="several planes"):
        load_study(export)


def test_inspect_gives_for_each_plane_what_it_gives_for_that_plane_alone(export, capsys):
    def inspect(*words):
        assert main(["inspect", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    whole, alone = inspect(export), inspect(export / "2")
    assert len(alone.pop("found")) == 1 and len(whole["found"]) == 10 and len(whole["left_out"]) == 5
    assert whole["planes"][1] == alone | {"name": "mid", "view": "short_axis"}
    assert [plane["name"] for plane in inspect(export, "--plane", "two", "1")["planes"]] == ["base", "two"]


def test_the_user_overrules_the_choice(export):
    exam = load_exam(export, use=["tag planning"], leave_out=[2, "apex", "4 (four)", "scout"])
    assert_uses(exam, BASE, PLANES[4], MID.but(tags=""))
    for choice, cause in [
        ({"use": [77]}, "no series '77'"),
        ({"use": [9]}, "is a localiser"),
        ({"use": [1], "leave_out": ["base"]}, "both to be used and to be left out"),
        ({"leave_out": range(1, 7)}, "No tagged series"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_exam(export, **choice)


@FEW
@given(st.sampled_from(["", "i", "j", "ij"]), st.floats(5.5, 12), st.integers(0, 1000), st.floats(-15, 15))
def test_tags_are_told_from_the_pixels(tags, period_mm, body, height_mm):
    heart = Rotation.random(random_state=body).as_matrix()
    cine = short_axis(height_mm, heart=heart, tags=tags, period_mm=period_mm, body=body)
    pattern = find_pattern(lambda frame: cine.frame(0, frame), 5, Grid(cine.shape, cine.affine))
    assert pattern.word == ["none", "lines", "grid"][len(tags)]
    assert sorted("ijk"[np.abs(wave.direction @ heart).argmax()] for wave in pattern.waves) == list(tags)
    assert [wave.period_mm for wave in pattern.waves] == pytest.approx([period_mm] * len(tags), rel=0.08)


@pytest.mark.parametrize(("striped", "tagged"), [([0], False), ([1], False), ([1, 2, 3, 4], True)])
def test_a_spike_is_no_tag_and_tags_may_begin_in_the_second_frame(striped, tagged):
    def read(frame):
        return MID.but(tags="i" * (frame in striped)).frame(0, frame)

    assert bool(find_pattern(read, 5, Grid(MID.shape, MID.affine)).tagged) == tagged


def test_pairs_of_line_tags_make_a_plane_each_though_their_breath_holds_differ(tmp_path):
    pairs = [[one.but(tags="i"), one.but(tags="j", breath_mm=1).moved(0.5 * HEART[:, 2])] for one in PLANES[1:4]]
    write_all(tmp_path, [one for pair in zip(*pairs, strict=True) for one in pair] + [MID.but(tags="")])
    assert_uses(load_exam(tmp_path), *pairs)


def test_a_pair_with_unequal_frame_counts_keeps_the_moments_that_both_have(tmp_path):
    write_series(tmp_path, 1, "rows", MID.but(tags="i"))
    write_series(tmp_path, 2, "columns", MID.but(tags="j"), TIMES_MS[:4])
    assert_uses(exam := load_exam(tmp_path), [MID.but(tags="i"), MID.but(tags="j")], frames=[4])
    assert "only 4 frames" in exam.studies[exam.planes[0].name].warnings[0]


EVEN = [short_axis(height_mm) for height_mm in (-10, 0, 10)]
ONE_STUDY = {
    "a stack": [short_axis(slices=3, gap_mm=10)],
    "a series per slice": EVEN,
    "two stacks of lines": [short_axis(slices=3, tags=axis) for axis in "ij"],
    "three crossing stacks": [*(short_axis(slices=6, tags=axis) for axis in "ij"), long_axis(slices=6, tags="j")],
    "two crossing stacks of grids": [short_axis(slices=6), long_axis(slices=6)],
}


@pytest.mark.parametrize("case", ONE_STUDY)
def test_what_was_one_study_is_one_still(case, tmp_path):
    write_all(tmp_path, ONE_STUDY[case])
    assert_uses(load_exam(tmp_path), ONE_STUDY[case])


def test_a_stack_beside_long_axis_views_is_one_plane(tmp_path):
    write_all(tmp_path, cines := [short_axis(slices=3), long_axis(0), long_axis(1)])
    assert_uses(exam := load_exam(tmp_path), *cines)
    assert [plane.view for plane in exam.planes] == ["short_axis", "long_axis", "long_axis"]


def test_the_names_of_planes_are_safe_distinct_folders_without_the_patient(tmp_path):
    write_all(tmp_path, PLANES, ["../../up", "AUX", "Gelatine ID4711 sax", "View", "view"])
    assert list(load_exam(tmp_path).studies) == ["up", "plane_AUX", "sax", "View_1", "view_2"]


def test_a_damaged_file_spoils_its_own_plane_alone(tmp_path):
    files = write_all(tmp_path, [BASE, MID, APEX.but(tags="")], ["base", "mid", "plain"])
    for file in (files[1][3], files[2][0]):
        file.write_bytes(file.read_bytes()[:-500])
    exam = load_exam(tmp_path)
    assert list(exam.studies) == ["base"]
    assert [plane.name for plane in exam.planes] == ["base", "mid"]
    assert f"{files[1][3]} is damaged or cut short" in exam.planes[1].error


def test_a_file_that_cannot_be_read_is_a_failed_plane_until_it_is_left_out(tmp_path):
    for name, cine in (("base", BASE), ("mid", MID), ("apex", APEX)):
        write_nifti(tmp_path / f"{name}.nii", cine.cine(0, 5), cine)
    (tmp_path / "apex.nii").write_bytes((tmp_path / "apex.nii").read_bytes()[:5000])
    assert [plane.name for plane in load_exam(tmp_path).planes if plane.error] == ["apex"]
    assert_uses(load_exam(tmp_path, leave_out=["apex.nii"]), BASE, MID)


OTHER = {"PatientName": "Other^Olga", "PatientID": "ID0815", "PatientBirthDate": "19800101"}
NAMELESS = dict.fromkeys([*OTHER, "StudyInstanceUID"], "")
TWO_PATIENTS = {
    **{f"another {key}": ({}, {key: value}) for key, value in OTHER.items()},
    "one pseudonym": ({}, {"StudyInstanceUID": "1.2.4"}),
    "one is anonymised": ({}, NAMELESS),
    "no names and no studies": (NAMELESS | {"FrameOfReferenceUID": "1.5"}, NAMELESS | {"FrameOfReferenceUID": "1.6"}),
    "the same series UID": ({}, OTHER | {"SeriesInstanceUID": "1.2.3.1", "SeriesNumber": 1}),
}


@pytest.mark.parametrize("second", [APEX.but(tags="i"), MID.but(tags="j")], ids=["a plane", "a direction"])
@pytest.mark.parametrize("case", TWO_PATIENTS)
def test_two_patients_are_never_combined(case, second, tmp_path):
    cines = MID.but(tags="i"), second
    for number, (cine, fields) in enumerate(zip(cines, TWO_PATIENTS[case], strict=True), 1):
        write_series(tmp_path, number, "tag", cine, **fields)
    with pytest.raises(InputError, match="different examinations"):
        load_exam(tmp_path)
    assert_uses(load_exam(tmp_path, examination=2), second)


def test_stated_series_of_two_patients_are_refused(tmp_path):
    write_series(tmp_path, 1, "tag", MID.but(tags="i"))
    write_series(tmp_path, 2, "tag", MID.but(tags="j"), **OTHER)
    with pytest.raises(InputError, match="different patients"):
        load_study(series=[tmp_path / "1", tmp_path / "2"])


def test_the_untagged_series_of_another_patient_are_left_out_with_a_warning(tmp_path):
    write_series(tmp_path, 1, "tag", MID)
    write_series(tmp_path, 2, "tag", BASE.but(tags=""), **OTHER)
    assert_uses(exam := load_exam(tmp_path), MID)
    assert "another patient" in exam.warnings[0]


TURNED = Rotation.from_euler("xy", [7, 9], degrees=True).as_matrix() @ HEART
NAMELESS_FOLDERS = {
    "levels of one heart": ("a/x", MID, "b/x", APEX, 2),
    "views of one heart": ("a/x", MID, "b/x", long_axis(), 2),
    "directions of one slice": ("a/x", MID.but(tags="i"), "b/x", MID.but(tags="j", breath_mm=2), 1),
    "levels of two hearts": ("a/x", MID, "b/y", short_axis(-19, heart=TURNED, body=1), 0),
    "views of two hearts": ("a/x", MID, "b/y", long_axis(heart=TURNED, body=1), 0),
    "directions of two bodies": ("a/x", MID.but(tags="i"), "b/x", MID.but(tags="j", breath_mm=25), 0),
    "two bodies in one folder": ("x", MID.but(tags="i"), "y", MID.but(tags="j", breath_mm=25), 0),
    "one view twice": ("a/x", MID, "b/y", MID.but(breath_mm=2), 0),
    "two subjects": ("sub-01_x", MID, "sub-02_y", APEX, 0),
    "two sessions": ("sub-01_ses-1_x", MID, "sub-01_ses-2_y", APEX, 0),
}


@pytest.mark.parametrize("case", NAMELESS_FOLDERS)
def test_files_that_name_no_patient_are_combined_only_if_their_images_agree(case, tmp_path):
    first_name, first, second_name, second, planes = NAMELESS_FOLDERS[case]
    write_nifti(tmp_path / f"{first_name}.nii", first.cine(0, 5), first)
    write_nifti(tmp_path / f"{second_name}.nii", second.cine(0, 5), second)
    if planes:
        assert_uses(load_exam(tmp_path), *([first, second] if planes == 2 else [[first, second]]))
    else:
        with pytest.raises(InputError, match=r"different (examinations|patients)"):
            load_exam(tmp_path)


def test_two_patients_whose_images_each_have_a_study_uid_stay_apart(tmp_path):
    for folder, cine in (("a", MID), ("b", APEX)):
        write_series(tmp_path / folder, 1, "tag", cine, each=lambda k, t: {"StudyInstanceUID": uid.generate_uid()})
    with pytest.raises(InputError):
        load_exam(tmp_path)


def test_an_export_that_was_copied_into_itself_is_read_once(export, tmp_path):
    for name in ("first", "second"):
        shutil.copytree(export, tmp_path / name)
    assert_uses(load_exam(tmp_path), *PLANES)

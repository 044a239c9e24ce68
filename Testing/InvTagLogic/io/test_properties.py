"""Geometry and grouping, for any grid and any way of naming."""

import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from InvTagLogic import load_study
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.io.scans.file_names import group_by_name
from InvTagLogic.io.volumes import read_volume, write_volume

from .dicom_writer import write_classic, write_enhanced
from .phantom import Stack, assert_shows, write_itk, write_nifti, write_nrrd

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
WRITERS = [
    lambda at, stack: write_nifti(at / "a.nii", stack.cine(0), stack, qform=0),
    lambda at, stack: write_nifti(at / "a.nii", stack.cine(0), stack, sform=0),
    lambda at, stack: write_nrrd(at / "a.nrrd", stack.cine(0), stack, ras=True, frames_first=True),
    lambda at, stack: write_itk(at / "a.mha", stack.cine(0), stack),
    lambda at, stack: write_classic(at, 0, stack),
    lambda at, stack: write_enhanced(at, 0, stack),
]


@st.composite
def stacks(draw):
    shape = draw(st.tuples(st.integers(8, 11), st.integers(8, 11), st.integers(1, 4)))
    spacing_mm = draw(st.tuples(st.floats(0.8, 3), st.floats(0.8, 3), st.floats(1, 8)))
    axes = Rotation.from_euler("xyz", draw(st.tuples(*[st.integers(-18, 18)] * 3)) * np.array(10), degrees=True)
    order = draw(st.permutations(range(3)) if shape[2] > 1 else st.sampled_from([(0, 1, 2), (1, 0, 2)]))
    return Stack.centred(shape, spacing_mm, axes.as_matrix()).reoriented(order, draw(st.sets(st.integers(0, 2))))


@seeded
@given(stacks(), st.sampled_from(WRITERS))
def test_a_voxel_keeps_its_place_in_the_patient(stack, write):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), stack)
        (series,) = load_study(folder).series
        assert_shows(series, 0)
        np.testing.assert_allclose(series.grid.axes.T @ series.grid.axes, np.eye(3), atol=1e-9)


@seeded
@given(stacks(), st.sampled_from([(".nrrd", ()), (".nrrd", (3,)), (".nii.gz", ()), (".mha", ())]))
def test_a_written_volume_reads_back_here_and_in_itk(stack, form):
    suffix, components = form
    voxels = np.random.default_rng(0).normal(size=stack.shape + components).astype(np.float32)
    volume, last = Volume(voxels, Grid(stack.shape, stack.affine)), [n - 1 for n in stack.shape]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "volume" + suffix)
        write_volume(volume, file)
        again, image = read_volume(file), sitk.ReadImage(str(file))
    np.testing.assert_array_equal(again.voxels, voxels)
    assert again.grid.matches(volume.grid)
    np.testing.assert_allclose(image.TransformIndexToPhysicalPoint(last), (stack.affine @ [*last, 1])[:3], atol=1e-3)
    np.testing.assert_array_equal(image.GetPixel(last), voxels[-1, -1, -1])


@seeded
@given(stacks(), st.floats(0.5, 5), st.floats(0, 6))
def test_a_covering_grid_holds_every_voxel(stack, spacing_mm, margin_mm):
    grid = Grid(stack.shape, stack.affine)
    cover = grid.covering(spacing_mm, margin_mm)
    at = cover.indices(grid.corners_mm)
    assert (at > -1e-3).all()
    assert (at < np.array(cover.shape) - 1 + 1e-3).all()
    np.testing.assert_allclose(cover.centre_mm, grid.centre_mm)


@seeded
@given(stacks())
def test_sampling_is_exact_for_a_linear_field(stack):
    grid = Grid(stack.shape, stack.affine)
    points = grid.positions(np.random.default_rng(0).uniform(0, np.array(grid.shape) - 1, (20, 3)))
    np.testing.assert_allclose(Volume(2 * grid.all_positions() + 1, grid).sample(points), 2 * points + 1, atol=1e-6)


@st.composite
def namings(draw, templates):
    """Names, and the files of each series in order."""
    template = draw(st.sampled_from(templates))
    prefix = draw(st.sampled_from(["", "sub-07_", "2024.03.01 ", "é ", "T1w_3T/"]))
    gap, digits = draw(st.sampled_from("_- ")), draw(st.integers(1, 3))
    start, step, frames = draw(st.integers(0, 1)), draw(st.sampled_from([1, 35])), draw(st.integers(2, 13))
    series = [
        [
            prefix + template.replace("_", gap).format(s="xyz"[s], n=s + 1, t=f"{start + step * t:0{digits}}")
            for t in range(frames)
        ]
        for s in range(draw(st.integers(1, 3)))
    ]
    return draw(st.permutations([name for names in series for name in names])), series


def grouped(names):
    found = group_by_name({Path(name): name for name in names}, lambda file: "one grid")
    return [[file.as_posix() for file in series.files] for series in found]


@settings(seeded, max_examples=150)
@given(namings(["{s}_{t}", "{s}{t}", "{t}_{s}", "{s}/{t}", "dir{n}_{t}", "{n}_frame{t}", "t{t}/{n}", "{n}_{t}ms"]))
def test_names_that_tell_series_and_frames_are_grouped_rightly(naming):
    names, series = naming
    assert grouped(names) == series


@settings(seeded, max_examples=150)
@given(namings(["scan_{n}_{t}", "scan_{t}_{n}", "scan/{n}/{t}", "scan/{t}/{n}"]))
def test_bare_numbers_are_grouped_rightly_or_refused(naming):
    names, series = naming
    # With three folders or fewer, a folder is taken for a series.
    assume(len(series[0]) > 3 or "scan/" not in names[0])
    try:
        assert grouped(names) == series
    except InputError as error:
        assert "--series" in str(error)

"""What lies beyond a stack's slices, or beyond the view."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from InvTagLogic.core.geometry import Grid
from InvTagLogic.physics.blur import Psf
from InvTagLogic.physics.forward import SeriesModel
from InvTagLogic.physics.resampling import voxel_means
from InvTagLogic.physics.tags import Tag
from InvTagLogic.solver.anatomy.steps import low_pass_mean
from InvTagLogic.solver.cine.volume import cine
from InvTagLogic.solver.estimate import Calibration, Estimate, Update

CPU = torch.device("cpu")
REGION = Grid((48, 48, 48), np.eye(4))
NODES = REGION.covering(6.0, 6.0)
WHOLE = Grid.from_axes((48, 48, 8), np.eye(3), np.array([1, 1, 6.0]), np.array([0, 0, 2.5]))
NARROW = Grid.from_axes((4, 48, 48), np.eye(3), np.array([6.0, 1, 1]), np.array([2.5, 0, 0]))


def estimate_of(*grids):
    series = [SeriesModel(grid, Psf((0.4,) * 3), (Tag(np.eye(3)[1], 8.0, 0.0, 0.5),)) for grid in grids]
    estimate, known = Estimate(CPU), Calibration(series, REGION, NODES, [[] for _ in grids])
    estimate.apply(Update(calibration=known, anatomy=np.ones(REGION.shape, np.float32)), 0)
    return estimate


def test_a_narrow_stack_does_not_paint_its_last_slice_into_the_air():
    scans = [torch.zeros(WHOLE.shape), torch.full(NARROW.shape, 0.5)]
    scans[0][:24] = 0.5
    start = low_pass_mean(
        SimpleNamespace(read_within=lambda model, frame, s: scans[s]), estimate_of(WHOLE, NARROW).model
    )
    np.testing.assert_allclose(start[:12], 1, atol=0.01)
    np.testing.assert_allclose(start[36:], 0, atol=0.01)


def test_the_cine_is_blank_beyond_the_slices_and_where_tissue_came_from_outside():
    estimate = estimate_of(NARROW)
    shifted = estimate.frames[0].origins_mm + np.float32([0, 5, 0])[:, None, None, None]
    estimate.frames[1] = replace(estimate.frames[0], origins_mm=shifted)
    first, later = (
        cine(SimpleNamespace(estimate=estimate, scans=SimpleNamespace(scales=[1])), n).voxels for n in (0, 1)
    )
    np.testing.assert_allclose(first[:24], 1, atol=1e-3)
    np.testing.assert_allclose(later[:22, :43], 1, atol=0.01)
    assert not first[30:].any()
    assert not later[:, 44:].any()


@pytest.mark.parametrize("turn", [0, 0.3])
def test_thick_voxels_reach_every_node_between_them(turn):
    axes = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    samples = Grid.from_axes((60, 12, 12), axes, np.array([2.0, 10, 10]), np.full(3, -30.0))
    pooled = voxel_means(NODES, samples, CPU).H(torch.ones(1, *samples.shape))[0, 2:-2, 2:-2, 2:-2]
    np.testing.assert_allclose(pooled, 6**3 / 200, rtol=0.1)

"""Work in slabs and on threads against the same work on the whole volume."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from InvTagLogic.core.geometry import Grid
from InvTagLogic.optim import subspace
from InvTagLogic.physics import cells, slabs, thinning
from InvTagLogic.physics.blur import Psf
from InvTagLogic.physics.forward import ForwardModel, SeriesModel
from InvTagLogic.physics.separable import Separable
from InvTagLogic.physics.tags import Fading, Tag
from InvTagLogic.solver.anatomy.likelihood import DataTerm, Observed

CPU = torch.device("cpu")
REGION = Grid.from_axes((27, 22, 18), np.eye(3), np.ones(3), np.array([-7.0, 3.0, 11.0]))
TAG = Tag(np.array([0.6, 0.8, 0.0]), 7.0, 0.4, 0.75)
seeded = settings(max_examples=20, deadline=None, derandomize=True)


def noise(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def in_slabs(work, threads=2):
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(slabs, "LEAST_SPLIT_VOXELS", 1)
            patch.setattr(cells, "CHUNK_POINTS", 1000)
            return work()
    finally:
        torch.set_num_threads(before)


@seeded
@given(st.integers(0, 999), st.lists(st.integers(1, 30), min_size=6, max_size=6), st.sampled_from([(), (2,)]))
def test_a_separable_map_is_the_product_with_each_matrix(seed, sizes, leading):
    rng = np.random.default_rng(seed)
    shapes = zip(sizes[:3], sizes[3:], strict=True)
    matrices = [np.tril(np.triu(rng.normal(size=shape), -rng.integers(30)), rng.integers(30)) for shape in shapes]
    volume = noise((*leading, *sizes[3:]), seed)
    expected = np.einsum("ai,bj,ck,...ijk->...abc", *matrices, volume.numpy(), optimize=True)
    np.testing.assert_allclose(in_slabs(lambda: Separable(matrices, CPU)(volume)), expected, atol=1e-3, rtol=1e-4)


def passes(seed, travel_mm):
    """All that the anatomy's solver asks of three frames, with an oblique series and a partial mask."""
    axes = Rotation.from_rotvec([0.2, 0, 0.1]).as_matrix()
    stack = Grid.from_axes((14, 15, 5), axes, np.array([1.3, 1.3, 3.0]), REGION.origin_mm + 1)
    series = [SeriesModel(grid, Psf((0.5, 0.9, 1.5)), (TAG,)) for grid in (stack, REGION, REGION)]
    model, frames = ForwardModel(series, REGION, REGION.covering(6.0, 6.0), CPU), []
    for n in range(3):
        origins = model.rest_mm + travel_mm * noise(model.rest_mm.shape, seed + n) if n else None
        scans = [noise(view.samples.shape, seed + 9) for view in model.views]
        operator = model.frame(origins, [Fading(0.6, 0.3)] * 3)
        frames.append(Observed(operator, scans.__getitem__, [scan < 1 for scan in scans], [1.0, 2.0, 0.5]))
    data, anatomy = DataTerm(model, frames, seed), noise(REGION.shape, seed + 5)
    return [data.normal(anatomy), data.descent(anatomy), *data.misfit(anatomy), data.curvature]


@seeded
@given(st.integers(0, 999), st.floats(0, 12))
def test_slabs_give_what_the_whole_volume_gives(seed, travel_mm):
    for split, whole in zip(in_slabs(lambda: passes(seed, travel_mm)), passes(seed, travel_mm), strict=True):
        np.testing.assert_allclose(split, whole, atol=1e-3 * float(whole.abs().max()))


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_threads_give_the_same_bytes_each_time(threads):
    first, second = (in_slabs(lambda: passes(0, 2.0), threads) for _ in range(2))
    assert all(torch.equal(a, b) for a, b in zip(first, second, strict=True))


def test_a_gradient_passes_through_a_warp_in_slabs():
    def gradient_and_adjoint():
        model = ForwardModel([SeriesModel(REGION, Psf((1.0,) * 3), (TAG,))], REGION, REGION.covering(6.0, 6.0), CPU)
        frame, anatomy = model.frame(model.rest_mm + noise(model.rest_mm.shape)), noise(REGION.shape).requires_grad_()
        weights = noise(REGION.shape, 1)
        return torch.autograd.grad(frame(anatomy)[0], anatomy, weights)[0], frame.adjoint([weights])

    np.testing.assert_allclose(*in_slabs(gradient_and_adjoint), atol=1e-4)


@pytest.mark.parametrize("sigma_mm", [2.0, 3.0, 4.0])
def test_thinned_samples_give_the_normal_map_of_them_all(sigma_mm, monkeypatch):
    monkeypatch.setattr(thinning, "LEAST_SAMPLES", 1)
    region = Grid.from_axes((6, 8, 101), np.eye(3), np.ones(3), np.zeros(3))
    model = ForwardModel([SeriesModel(region, Psf((0.4, 1, sigma_mm)), (TAG,))], region, region.covering(6.0), CPU)
    frame, anatomy, usable = model.frame(), noise(region.shape), noise((6, 8, 1)).expand(region.shape) < 1
    found = DataTerm(model, [Observed(frame, None, [usable], [0.5])] * 2, 0).normal(anatomy)
    exact = frame.adjoint([8 * usable * frame(anatomy)[0]])
    assert thinning.Thinned(model.views[0], CPU).blur.shape[2] <= 51
    assert (found - exact)[..., 20:-20].norm() < 0.03 * exact[..., 20:-20].norm()
    assert (found - exact).norm() < 0.15 * exact.norm()


def test_directions_in_half_precision_solve_a_system(monkeypatch):
    monkeypatch.setattr(subspace, "LEAST_HALVED", 1)
    monkeypatch.setattr(subspace, "CHUNK", 70)
    diagonal, right = 1e5 * torch.arange(1.0, 5.0).repeat(50), 1e-3 * noise((200,))
    x, descent, kept = torch.zeros(200), right.clone(), subspace.Subspace(right, 4)
    for _ in range(4):
        residual = descent - 300 * x
        kept.add(residual, diagonal * residual)
        kept.step(x, descent, residual, 300)
    assert (x * (diagonal + 300) - right).norm() < 2e-3 * right.norm()


def test_a_fault_in_one_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_slabs(lambda: list(slabs.in_threads(lambda n: 1 / n, [2, 1, 0, 3])))

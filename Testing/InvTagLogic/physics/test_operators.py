"""⟨A x, y⟩ = ⟨x, Aᴴ y⟩ for every linear operator."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from InvTagLogic.core.geometry import Grid
from InvTagLogic.motion.network import VelocityNetwork
from InvTagLogic.optim.operators import LinearOperator
from InvTagLogic.physics.blur import Psf
from InvTagLogic.physics.cells import CellInterpolation
from InvTagLogic.physics.forward import ForwardModel, SeriesModel
from InvTagLogic.physics.interpolation import Interpolation
from InvTagLogic.physics.resampling import Resampler, positions_of
from InvTagLogic.physics.separable import Separable
from InvTagLogic.physics.tags import Tag
from InvTagLogic.physics.warp import Warp, knot_filter
from InvTagLogic.solver.blur.marginal_likelihood import BlockSeries

CPU = torch.device("cpu")
REGION = Grid.from_axes((20, 22, 18), np.eye(3), np.ones(3), np.array([-7.0, 3.0, 11.0]))
NODES = REGION.covering(6.0, 6.0)
TAG = Tag(np.array([0.6, 0.8, 0.0]), 7.0, 0.4, 0.75)


def noise(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def operators(seed, tilt, slice_mm):
    """Each operator, with the shape that it takes."""
    axes = Rotation.from_rotvec([tilt, 0, tilt / 2]).as_matrix()
    stack = Grid.from_axes((14, 15, 5), axes, np.array([1.3, 1.3, slice_mm]), REGION.origin_mm + 1)
    series = [SeriesModel(stack, Psf((0.5, 0.9, 1.5)), (TAG,)), SeriesModel(REGION, Psf((1.0, 0.4, 2.0)), (TAG, TAG))]
    model, origins = ForwardModel(series, REGION, NODES, CPU), positions_of(NODES, CPU) + noise((3, *NODES.shape), seed)
    blur, cosine = series[1].psf.operator(REGION, REGION, CPU), Separable.cosine(REGION.shape, CPU)
    warp, network = Warp(REGION, origins, Resampler(NODES, REGION, CPU)), VelocityNetwork(NODES, CPU)
    weights = noise(network.initial_weights(0).shape, seed)
    on_region = [
        *(blur, cosine.H, blur @ cosine, blur @ warp @ knot_filter(REGION, CPU), warp, warp.H),
        *(Interpolation(REGION.shape, 9 + 8 * noise((3, 40), seed)), BlockSeries(series[0], REGION, CPU)),
        CellInterpolation(REGION.shape, 9 + 8 * noise((3, 400), seed)),
        *(model.frame(), model.frame(origins), model.frame(origins) @ cosine.H),
    ]
    on_nodes = [Resampler(NODES, stack, CPU, linear) for linear in (False, True)]
    yield from ((operator, REGION.shape) for operator in on_region)
    yield from ((operator, (2, *NODES.shape)) for operator in on_nodes)
    yield network(weights), weights.shape


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0, 0.5), st.sampled_from([1.0, 4.0]))
def test_every_adjoint_is_exact(seed, tilt, slice_mm):
    for operator, shape in operators(seed, tilt, slice_mm):
        x = noise(shape, seed + 1)
        forward = operator(x)
        parts = forward if isinstance(forward, list) else [forward]
        ys = [part + 0.3 * part.std() * noise(part.shape, seed + 2) for part in parts]
        back = operator.H(ys if isinstance(forward, list) else ys[0])
        expected = sum(float((a * y).sum()) for a, y in zip(parts, ys, strict=True))
        assert float((back * x).sum()) == pytest.approx(expected, rel=1e-3), operator


def test_no_operator_escapes_that_test():
    assert set(LinearOperator.__subclasses__()) == {type(operator) for operator, _ in operators(0, 0.2, 4.0)}


def test_a_product_applies_its_right_factor_first():
    rng = np.random.default_rng(0)
    first, second = (Separable(list(rng.normal(size=(3, 4, 4))), CPU) for _ in range(2))
    sample, x = Interpolation((4, 4, 4), 2 + noise((3, 9), 0)), noise((4, 4, 4), 1)
    np.testing.assert_allclose((sample @ (second @ first))(x), sample(second(first(x))), atol=1e-3)

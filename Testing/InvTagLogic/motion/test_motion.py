"""The velocity network, its exponential and its Gauss-Newton fit, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from InvTagLogic.core.geometry import Grid
from InvTagLogic.motion.flow import Flow, invert
from InvTagLogic.motion.model import Iterate, MotionModel
from InvTagLogic.motion.network import VelocityNetwork
from InvTagLogic.motion.rigid import rigid_matrix
from InvTagLogic.physics.resampling import positions_of, transform

CPU = torch.device("cpu")
NODES = Grid.from_axes((13, 13, 13), np.eye(3), np.full(3, 6.0), np.full(3, -36.0))
MIDDLE = (slice(None), *[slice(3, -3)] * 3)
RATES = np.array([[0.1, -0.2, 0, 1], [0.15, -0.05, 0.1, -2], [0, 0.05, -0.05, 0.5], [0, 0, 0, 0]])


def test_a_linear_velocity_gives_the_matrix_exponential():
    flow = Flow(NODES, 7, CPU)
    moved = flow.rest_mm + flow(transform(RATES, flow.rest_mm))
    np.testing.assert_allclose(moved[MIDDLE], transform(expm(RATES), flow.rest_mm)[MIDDLE], atol=0.02)


def test_the_inverse_undoes_a_turn_and_a_deformation():
    rigid, rest = rigid_matrix(np.array([0, 0, 30.0, 1, 2, 3]), np.zeros(3)), positions_of(NODES, CPU)
    found = invert(transform(rigid @ expm(RATES), rest), NODES, rigid, NODES)
    np.testing.assert_allclose(found[MIDDLE], transform(np.linalg.inv(rigid @ expm(RATES)), rest)[MIDDLE], atol=0.01)


def test_the_network_derivatives_are_autograds():
    network, generator = VelocityNetwork(NODES, CPU), torch.Generator().manual_seed(0)
    weights, change = torch.randn(2, len(network.initial_weights(0)), generator=generator)
    force = torch.randn(3, 13**3, generator=generator)
    expected = torch.func.jvp(lambda w: network(w).velocity_mm.flatten(1), (weights,), (change,))[1]
    tangent = network(weights)
    np.testing.assert_allclose(tangent(change), expected, atol=1e-3)
    assert float(tangent.H(force) @ change) == pytest.approx(float((force * expected).sum()), rel=1e-3)


def fitted(wanted_mm, unmeasured=(0, 0, 0)):
    model = MotionModel(NODES, 6, np.array(unmeasured, float), CPU)
    iterate = Iterate(model.network.initial_weights(0), np.eye(4), model.prior.broad(1.0))
    weight = torch.zeros(NODES.shape)
    weight[1:-1, 1:-1, 1:-1] = 400
    for _ in range(8):
        halfway = model.halfway(iterate)
        origins = model.origins_mm(iterate, halfway)
        force = weight * (model.flow.inverse_gradient(origins - model.flow.rest_mm) * (wanted_mm - origins)).sum(1)
        iterate, _ = model.improved(iterate, halfway, torch.eye(3)[..., None, None, None] * weight, force, 10)
    return model.origins_mm(iterate), iterate


def test_a_rigid_turn_goes_into_the_rigid_part():
    rigid = rigid_matrix(np.array([3.0, -4, 12, 1, -2, 0.5]), np.zeros(3))
    _, iterate = fitted(transform(rigid, positions_of(NODES, CPU)))
    np.testing.assert_allclose(iterate.rigid[:3, :3], rigid[:3, :3], atol=5e-3)


def test_a_shear_wave_is_fitted_and_nothing_moves_across_slices():
    rest = positions_of(NODES, CPU)
    wanted = rest + torch.stack([2 * (rest[1] / 12).sin(), 0 * rest[0], 0 * rest[0] + 1])
    assert (fitted(wanted)[0] - wanted)[MIDDLE].abs().max() < 0.05
    in_plane = fitted(wanted, (0, 0, 1))[0]
    assert (in_plane - wanted)[MIDDLE][:2].abs().max() < 0.05
    assert (in_plane - rest)[2].abs().max() < 1e-3

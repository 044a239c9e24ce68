import numpy as np
import pytest

from InvTagLogic.core.geometry import Grid
from InvTagLogic.core.study import Series, Study
from InvTagLogic.solver.cost import estimate_cost


def study_of(shape, spacing_mm, frames):
    grid = Grid(shape, np.diag([*spacing_mm, 1.0]))
    return Study((Series("tagged", grid, [np.broadcast_to(np.float32(0), shape)] * frames),))


@pytest.mark.parametrize(
    ("shape", "spacing_mm", "frames", "preset", "measured_seconds", "measured_gb"),
    [
        ((192, 224, 192), (1, 1, 1), 6, "standard", 67, 2.3),
        ((192, 224, 192), (1, 1, 1), 6, "preview", 21, 1.4),
        ((96, 96, 96), (1, 1, 1), 6, "standard", 24, 0.74),
        ((96, 96, 96), (1, 1, 1), 6, "preview", 10, 0.62),
        ((64, 64, 64), (1, 1, 1), 60, "standard", 50, 0.8),
        ((256, 256, 1), (1.367, 1.367, 6), 20, "standard", 14, 0.6),
    ],
)
def test_estimates_are_near_recorded_runs(shape, spacing_mm, frames, preset, measured_seconds, measured_gb):
    cost = estimate_cost(study_of(shape, spacing_mm, frames), preset)
    assert 1 / 1.5 < cost.seconds / measured_seconds < 1.5
    assert 1 / 1.5 < cost.memory_gb / measured_gb < 1.5


def test_the_paper_preset_costs_as_much_on_a_volume_that_it_pads():
    small, full = (study_of(shape, (1, 1, 1), 6) for shape in [(64, 64, 64), (192, 224, 192)])
    assert estimate_cost(small, "paper") == estimate_cost(full, "paper")

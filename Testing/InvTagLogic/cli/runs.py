"""What the tests of whole runs share."""

import numpy as np

from InvTagLogic import load_result

QUICK = ["--device", "cpu", "--set", "calibration_side=24", "--set", "calibration_steps=4", "--set", "refit_rounds=3"]


def motion_difference_mm(folder, other):
    """The mean, over the middle of the last frame."""
    a, b = (load_result(one).to_reference[-1] for one in (folder, other))
    points = a.grid.centre_mm + np.random.default_rng(0).uniform(-11, 11, (500, 3))
    return np.linalg.norm(a.sample(points) - b.sample(points), axis=1).mean()


def stages_in(out):
    return sorted(out.glob(".invtag/checkpoints/*/*.npz"))

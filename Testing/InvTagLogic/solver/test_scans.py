from itertools import permutations

import numpy as np
import pytest
import torch

from InvTagLogic.core.geometry import Grid
from InvTagLogic.core.study import Series
from InvTagLogic.solver.scans import Scan


@pytest.mark.parametrize("in_file", list(permutations(range(3))))
def test_a_frame_is_read_alike_however_its_axes_lie_in_the_file_and_in_memory(in_file):
    axes = np.eye(3)[:, in_file] * [1, -1, 1]
    grid, slope = Grid.from_axes((5, 6, 7), axes, np.ones(3), np.zeros(3)), np.array([1, 10, 100])
    for in_memory in permutations(range(3)):
        ramp = (grid.all_positions() @ slope).astype(np.int16).transpose(in_memory).copy()
        scan = Scan(Series("ramp", grid, [ramp.transpose(np.argsort(in_memory))]), np.eye(3))
        assert np.array_equal(scan.grid.axes, np.eye(3))
        assert np.array_equal(scan.read(0, torch.device("cpu")), scan.grid.all_positions() @ slope)

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.core.region import box_corners, cropped
from InvTagLogic.core.study import Series, Study


def study_on(grid):
    """Each voxel holds its own x."""
    return Study((Series("tags", grid, [grid.all_positions()[..., 0]] * 2),))


@pytest.mark.parametrize("seed", range(6))
def test_every_voxel_in_the_box_is_kept_where_it_was(seed):
    shape = (70, 60, 1 if seed % 2 else 40)
    grid = Grid.from_axes(shape, Rotation.random(random_state=seed).as_matrix(), np.array([2, 2.5, 3]), [9, -40, 7])
    low, high = grid.centre_mm - [20, 25, 22], grid.centre_mm + np.array([24, 18, 20])
    (series,) = cropped(study_on(grid), box_corners([*high, *low])).series
    assert series.frames[1] == pytest.approx(series.grid.all_positions()[..., 0])
    inside = grid.all_positions()[((grid.all_positions() >= low) & (grid.all_positions() <= high)).all(-1)]
    assert Volume(series.frames[0], series.grid).sample(inside) == pytest.approx(inside[:, 0])
    assert len(inside) < series.frames[0].size < np.prod(shape) / 2


@pytest.mark.parametrize(
    ("box", "words"),
    [([0, 0, 5, 60, 60, 9], "outside the series tags"), ([0, 0, -1, 9, 60, 1], "10 mm"), ([np.nan] * 6, "finite")],
)
def test_a_useless_region_is_refused(box, words):
    with pytest.raises(InputError, match=words):
        cropped(study_on(Grid((64, 64, 1), np.eye(4))), box_corners(box))

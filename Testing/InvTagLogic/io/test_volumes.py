import sys

import numpy as np
import pytest

from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.io.volumes import read_volume, write_volume


@pytest.mark.parametrize("has_isal", [True, False])
def test_itk_reads_back_what_either_compressor_packed(tmp_path, monkeypatch, has_isal):
    if not has_isal:
        monkeypatch.setitem(sys.modules, "isal", None)
    voxels = np.random.default_rng(0).normal(-2, 1, (30, 40, 20)).clip(0).astype(np.float32)
    write_volume(Volume(voxels, Grid(voxels.shape, np.eye(4))), tmp_path / "sparse.nrrd")
    assert np.array_equal(read_volume(tmp_path / "sparse.nrrd").voxels, voxels)
    assert (tmp_path / "sparse.nrrd").stat().st_size < voxels.nbytes / 5

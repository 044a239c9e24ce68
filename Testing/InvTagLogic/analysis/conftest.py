import json
import shutil

import numpy as np
import pytest

from Testing.InvTagLogic.analysis.closed_forms import SLICE, annotated, contraction, everywhere, linear, result_of


@pytest.fixture(scope="session")
def saved_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    stretched = result_of(linear(np.diag([1.1, 1, 1]), (2, 0, 0)), linear(np.diag([1.2, 1, 1]), (4, 0, 0)))
    stretched.info["frame_times_ms"] = [0.0, 40.0, 80.0]
    annotated(stretched).save(folder / "stretched")
    beats = [contraction(100, 2), contraction(200, 5), contraction(50, 1)]
    annotated(result_of(*beats, grid=SLICE, body=everywhere)).save(folder / "heart")
    return folder


@pytest.fixture
def stretched(saved_results, tmp_path):
    """The folder of a ball that stretches along x by 10% and moves by 2 mm in each frame."""
    return shutil.copytree(saved_results / "stretched", tmp_path / "résultat")


@pytest.fixture
def heart(saved_results, tmp_path):
    """The folder of a slice that contracts most in frame 2."""
    return shutil.copytree(saved_results / "heart", tmp_path / "heart")


@pytest.fixture
def markups(tmp_path):
    def write(name, *curves, **fields):
        points = [[{"label": f"P{n}", "position": list(map(float, p))} for n, p in enumerate(c)] for c in curves]
        content = [{"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": p} | fields for p in points]
        path = tmp_path / f"{name}.mrk.json"
        path.write_text(json.dumps({"markups": content}))
        return path

    return write

"""Results whose motion has a closed form. A motion is a pair of functions of (..., 3) positions: forwards and back."""

import numpy as np
from scipy.spatial.transform import Rotation

from InvTagLogic.analysis.annotate import annotate
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.core.misfit import Misfit
from InvTagLogic.core.study import Series, Study
from InvTagLogic.io.savable_result import SavableResult

TAG_MM, TAG_PHASE = 9.0, 0.7
BALL_MM = 18.0


def centred_grid(shape, spacing_mm, axes=None):
    axes, spacing_mm = np.eye(3) if axes is None else axes, np.broadcast_to(spacing_mm, 3)
    return Grid.from_axes(shape, axes, spacing_mm, -axes @ ((np.array(shape) - 1) / 2 * spacing_mm))


def turned(*degrees):
    return Rotation.from_rotvec(degrees, degrees=True).as_matrix()


CUBE = centred_grid((30, 32, 28), 2.0)
SLICE = centred_grid((90, 96, 1), (1.0, 1.0, 8.0))


def linear(matrix, shift_mm=(0, 0, 0)):
    matrix, shift_mm = np.array(matrix, float), np.array(shift_mm)
    return lambda x: x @ matrix.T + shift_mm, lambda x: (x - shift_mm) @ np.linalg.inv(matrix).T


def _with_plane(x, plane):
    return np.stack([plane.real, plane.imag, x[..., 2]], -1)


def twist(rad_per_mm):
    def by(rate):
        return lambda x: _with_plane(x, (x[..., 0] + 1j * x[..., 1]) * np.exp(1j * rate * x[..., 2]))

    return by(rad_per_mm), by(-rad_per_mm)


def contraction(mm2, turn_deg=0.0):
    """Around z, keeping area: r² = R² - mm2."""

    def by(change, degrees):
        def move(x):
            plane = x[..., 0] + 1j * x[..., 1]
            radius = np.sqrt(np.maximum(np.abs(plane) ** 2 + change, 0))
            return _with_plane(x, radius * np.exp(1j * (np.angle(plane) + np.radians(degrees))))

        return move

    return by(-mm2, turn_deg), by(mm2, -turn_deg)


def ball(x):
    return 0.8 * (np.linalg.norm(x, axis=-1) < BALL_MM)


def everywhere(x):
    return np.ones(x.shape[:-1])


def result_of(*motions, grid=CUBE, body=ball, names=None):
    """Frame 0 is at rest, and each motion gives one more frame."""
    motions, x = [linear(np.eye(3)), *motions], grid.all_positions()

    def volume(values):
        return Volume(values.astype(np.float32), grid)

    directions = grid.axes.T[np.array(grid.shape) > 1]
    series = [
        {
            "name": name,
            "files": [f"{name}.nii"],
            "psf_sigma_mm": [0.4, 1.0, 3.0],
            "gain": 1.0,
            "noise": 0.01,
            "tags": [{"direction_lps": direction.tolist(), "spacing_mm": TAG_MM, "phase_rad": TAG_PHASE, "depth": 0.5}],
            "fading": [{"contrast": 0.8**frame, "recovered": 1 - 0.8**frame} for frame in range(len(motions))],
            "alignment_lps": np.eye(4).tolist(),
            "at_bounds": [],
        }
        for name, direction in zip(names or "ijk", directions, strict=False)
    ]
    return SavableResult(
        volume(body(x)),
        [volume(body(back(x))) for _, back in motions],
        [volume(back(x) - x) for _, back in motions],
        [volume(forwards(x) - x) for forwards, _ in motions],
        {"series": series, "frames": len(motions), "warnings": [], "settings": {"preset": "standard"}},
    )


def study_of(result):
    """The scans that the result's tags and motion would give."""
    grid = result.anatomy.grid
    began = [grid.all_positions() + motion.voxels for motion in result.to_reference]

    def frames(series):
        angles = [2 * np.pi * x @ series["tags"][0]["direction_lps"] / TAG_MM + TAG_PHASE for x in began]
        return [cine.voxels * (1 + np.cos(angle)) / 2 for cine, angle in zip(result.cine, angles, strict=True)]

    return Study(tuple(Series(series["name"], grid, frames(series)) for series in result.info["series"]))


def misfit_of(result, noise=0.005):
    """That of a perfect fit."""
    grid = result.anatomy.grid
    return [
        [
            Misfit(Volume(np.full(grid.shape, noise), grid), cine, Volume(0.4 * cine.voxels, grid), noise)
            for _ in result.info["series"]
        ]
        for cine in result.cine
    ]


def annotated(result, misfit=None, study=None):
    annotate(result, study or study_of(result), misfit or misfit_of(result))
    return result

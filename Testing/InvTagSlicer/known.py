"""Bodies whose motion has a closed form, as result folders and as scans in the scene."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import slicer
from scipy.spatial.transform import Rotation

from InvTagLogic.analysis.annotate import annotate
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.core.misfit import Misfit
from InvTagLogic.core.study import Series, Study
from InvTagLogic.io.savable_result import SavableResult

RAS = np.array([-1.0, -1.0, 1.0])
TIMES_MS = (12.5, 40.0, 95.0)
CONTRASTS = (1.0, 0.6, 0.02)
TAG_MM = 8.0


@dataclass(frozen=True)
class Body:
    """A textured ball. Frame n takes x to centre + matrices[n] (x - centre) + shifts[n]."""

    grid: Grid
    radius_mm: float
    matrices: list
    shifts: list
    tags: list
    folder: Path | None = None
    times_ms: tuple = TIMES_MS
    contrasts: tuple = CONTRASTS

    @staticmethod
    def oblique_block():
        axes = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix() * [1, -1, 1]
        turns = [Rotation.from_rotvec([0, 2 * n, 4 * n], degrees=True).as_matrix() for n in range(3)]
        matrices = [turn @ np.diag([1 + 0.05 * n, 1, 1 - 0.03 * n]) for n, turn in enumerate(turns)]
        shifts = [n * np.array([1.2, -0.8, 0.5]) for n in range(3)]
        grid = Grid.from_axes((45, 49, 41), axes, np.ones(3), [30, -50, 10])
        return Body(grid, 14, matrices, shifts, [[axis] for axis in axes.T])

    @staticmethod
    def contracting_slice():
        matrices = [np.diag([1 - 0.05 * n, 1 - 0.05 * n, 1]) for n in range(3)]
        grid = Grid.from_axes((65, 65, 1), np.eye(3), np.array([1, 1, 8]), [5, -70, 12])
        return Body(grid, 28, matrices, [np.zeros(3)] * 3, [list(np.eye(3)[:2])])

    @staticmethod
    def like(study):
        """A slice that lies where the study's does, and stays still."""
        grid = study.series[0].grid
        return Body(grid, 28, [np.eye(3)] * 3, [np.zeros(3)] * 3, [list(grid.axes.T[:2])])

    @property
    def frames(self):
        return range(len(self.matrices))

    @property
    def centre(self):
        return self.grid.centre_mm

    def forward(self, points, frame):
        return self.centre + (points - self.centre) @ self.matrices[frame].T + self.shifts[frame]

    def back(self, points, frame):
        return self.centre + (points - self.centre - self.shifts[frame]) @ np.linalg.inv(self.matrices[frame]).T

    def cine(self, frame):
        offsets = self.back(self.grid.all_positions(), frame) - self.centre
        inside = 1 / (1 + np.exp(np.linalg.norm(offsets, axis=-1) - self.radius_mm))
        return (100 * inside * (1 + 0.4 * np.sin(offsets @ [0.3, 0.2, -0.25]))).astype(np.float32)

    def tagged(self, series, frame):
        start = self.back(self.grid.all_positions(), frame)
        waves = [0.6 + 0.4 * np.cos(2 * np.pi * start @ direction / TAG_MM) for direction in self.tags[series]]
        return (self.cine(frame) * np.prod(waves, 0)).astype(np.float32)

    def add_scans(self, name="scan{series}_{frame}"):
        """Volume nodes, by series and frame."""
        return [
            [add_volume(name.format(series=s + 1, frame=n), self.tagged(s, n), self.grid) for n in self.frames]
            for s in range(len(self.tags))
        ]

    def save(self, folder):
        coarse = self.grid.covering(2.0)
        nodes = coarse.all_positions()

        def fields(move):
            return [Volume((move(nodes, n) - nodes).astype(np.float32), coarse) for n in self.frames]

        def constant(value):
            grid = self.grid.covering(6.0, margin_mm=12)
            return Volume(np.full(grid.shape, value, np.float32), grid)

        cine = [Volume(self.cine(n), self.grid) for n in self.frames]
        result = SavableResult(cine[0], cine, fields(self.back), fields(self.forward), self._info())
        result.extras["uncertainty/anatomy.nrrd"] = lambda: Volume(cine[0].voxels / 50, self.grid)
        result.extras |= {f"uncertainty/motion_{n:02}.nrrd": lambda n=n: constant(0.1 * n) for n in self.frames}
        series = [Series(f"s{s}", self.grid, [self.tagged(s, n) for n in self.frames]) for s in range(len(self.tags))]
        misfit = Misfit(constant(1), constant(80), constant(20), 1.0)
        annotate(result, Study(tuple(series), self.times_ms), [[misfit] * len(series)] * len(self.frames))
        result.save(folder)
        return replace(self, folder=folder)

    def _info(self):
        series = [
            {
                "name": f"<i>s{number}</i>",
                "files": [f"s{number}.nii"],
                "psf_sigma_mm": [0.41, 1.02, 2.93],
                "gain": 1.0,
                "noise": 1.0,
                "magnitude": "before_blur",
                "rician": False,
                "tags": [
                    {"direction_lps": d.tolist(), "spacing_mm": TAG_MM, "phase_rad": 0, "depth": 0.4, "bend_rms_mm": 0}
                    for d in directions
                ],
                "fading": [{"contrast": c, "recovered": 1 - c, "tissue_rate": 0.0} for c in self.contrasts],
                "alignment_lps": np.eye(4).tolist(),
                "at_bounds": [],
            }
            for number, directions in enumerate(self.tags)
        ]
        run = {"version": "0", "settings": {"preset": "standard"}, "device": "cpu", "seconds": 1.0, "warnings": []}
        return run | {"frames": len(self.frames), "frame_times_ms": list(self.times_ms), "series": series}


def add_volume(name, voxels, grid, kind="vtkMRMLScalarVolumeNode"):
    """By Slicer's own helpers, so that the module's conversions are checked against them."""
    node = slicer.mrmlScene.AddNewNodeByClass(kind, name)
    node.SetIJKToRASMatrix(slicer.util.vtkMatrixFromArray(np.diag([*RAS, 1]) @ grid.affine))
    slicer.util.updateVolumeFromArray(node, np.ascontiguousarray(voxels.T))
    node.CreateDefaultDisplayNodes()
    return node


def add_sequence(name, volumes, times=TIMES_MS, unit="ms"):
    """The volumes move into it."""
    sequence = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSequenceNode", name)
    sequence.SetIndexUnit(unit)
    for volume, time in zip(volumes, times, strict=True):
        sequence.SetDataNodeAtValue(volume, str(time))
        slicer.mrmlScene.RemoveNode(volume)
    return sequence


def add_markup(points_lps, kind="vtkMRMLMarkupsFiducialNode"):
    markup = slicer.mrmlScene.AddNewNodeByClass(kind)
    slicer.util.updateMarkupsControlPointsFromArray(markup, np.atleast_2d(points_lps) * RAS)
    return markup


def add_linear_transform(matrix_lps, *nodes):
    transform, flip = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLinearTransformNode"), np.diag([*RAS, 1])
    slicer.util.updateTransformMatrixFromArray(transform, flip @ matrix_lps @ flip)
    for node in nodes:
        node.SetAndObserveTransformNodeID(transform.GetID())
    return transform


def points_of(markup):
    return slicer.util.arrayFromMarkupsControlPoints(markup, world=True) * RAS


def save_and_reopen(path):
    assert slicer.mrmlScene.WriteToMRB(str(path))
    slicer.mrmlScene.Clear()
    assert not slicer.util.getNodesByClass("vtkMRMLVolumeNode")
    assert slicer.mrmlScene.ReadFromMRB(str(path), True)

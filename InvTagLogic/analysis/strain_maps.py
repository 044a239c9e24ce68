"""The strain of a result as maps over its cine, and as a summary."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..core.geometry import Grid, Volume
from ..core.result import Result
from .strain import Deformation, RigidMotion, measures_of, rigid_part, sample_of_tissue, unmeasured_axis
from .tissue import find_tissue, tissue_in_frame, with_rim

STEP = {"": 2.0**-12, "mm": 2.0**-8}
"""Stored values are multiples of these, by unit: far finer than the tracking, and a third of the size once packed."""


class StrainMaps:
    """Maps at each frame's own positions, zero in air. Only the frame last asked for is held in memory."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.tissue = find_tissue(result)
        self.measures = measures_of(result)
        self.flat_axis = unmeasured_axis(result)
        self._rigid: dict[int, RigidMotion] = {}
        self._held: tuple[int, Deformation, np.ndarray] | None = None

    def sampled(self, frame: int) -> Deformation:
        """At enough of the frame's tissue for statistics."""
        field = self.result.to_reference[frame]
        indices = sample_of_tissue(self.tissue, field)
        if frame not in self._rigid:
            self._rigid[frame] = rigid_part(field, indices)
        return Deformation(field, indices, self._rigid[frame], self.flat_axis)

    def at(self, frame: int, to_reference: Volume, indices: np.ndarray) -> Deformation:
        """At (3, voxels) indices of the frame's field."""
        rigid = self._rigid.get(frame) or self.sampled(frame).rigid
        return Deformation(to_reference, indices, rigid, self.flat_axis)

    def scalar(self, name: str, frame: int) -> Volume:
        deformation, _ = self._everywhere(frame)
        return deformation.as_volume(_rounded(deformation.measure(name), self.measures[name].unit))

    def mask(self, frame: int) -> Volume:
        deformation, mask = self._everywhere(frame)
        return Volume(mask.astype(np.uint8), deformation.field.grid)

    def tensor(self, frame: int) -> Volume:
        deformation, _ = self._everywhere(frame)
        return deformation.as_volume(_rounded(deformation.tensor_lps, ""))

    def nonrigid_vector(self, frame: int) -> Volume:
        deformation, _ = self._everywhere(frame)
        return deformation.as_volume(_rounded(deformation.nonrigid_mm, "mm"))

    def files(self) -> dict[str, Callable[[], Volume]]:
        """By path in the result folder, frame after frame."""
        makers: dict[str, Callable[[int], Volume]] = {name: partial(self.scalar, name) for name in self.measures}
        makers["tissue"] = self.mask
        makers["tensor"] = lambda frame: _thinned(self.tensor(frame))
        makers["nonrigid_vector"] = lambda frame: _thinned(self.nonrigid_vector(frame))
        return {
            f"strain/{name}_{frame:02}.nrrd": partial(make, frame)
            for frame in range(len(self.result.to_reference))
            for name, make in makers.items()
        }

    def summary(self) -> dict[str, Any]:
        """`strain` in result.json."""
        statistics: dict[str, list[list[float]]] = {name: [] for name in self.measures}
        rigid = []
        for frame in range(len(self.result.to_reference)):
            deformation = self.sampled(frame)
            for name, rows in statistics.items():
                values = deformation.measure(name) if deformation.indices.size else np.zeros(1)
                rows.append([round(float(v), 5) for v in (values.mean(), *np.percentile(values, [95, 1, 99]))])
            rigid.append(
                {
                    "rotation_deg": round(deformation.rigid.angle_deg, 3),
                    "translation_mm": round(float(np.linalg.norm(deformation.rigid.translation_mm)), 3),
                }
            )
        measures = {}
        for name, rows in statistics.items():
            mean, p95, low, high = map(list, zip(*rows, strict=True))
            described = {"label": self.measures[name].label, "unit": self.measures[name].unit}
            measures[name] = described | {"range": _colour_range(name, min(low), max(high)), "mean": mean, "p95": p95}
        return {"in_plane": self.flat_axis is not None, "measures": measures, "rigid": rigid}

    def _everywhere(self, frame: int) -> tuple[Deformation, np.ndarray]:
        if self._held is None or self._held[0] != frame:
            self._held = None
            field = self.result.to_reference[frame]
            mask = tissue_in_frame(self.tissue, field)
            self._held = frame, self.at(frame, field, np.array(np.nonzero(with_rim(mask)))), mask
        return self._held[1:]


def round_up(value: float) -> float:
    """To a figure that reads well in a legend."""
    power = 10.0 ** np.floor(np.log10(value))
    return float(f"{next(s for s in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if s * power >= value * 0.999) * power:.3g}")


def _colour_range(name: str, low: float, high: float) -> list[float]:
    # The floor keeps the noise of a body that did not deform from filling the colour scale.
    reach = round_up(max(-low, high, 0.5 if name == "nonrigid_displacement" else 0.02))
    if name in ("mid_principal", "volume_change"):
        return [-reach, reach]
    return [-reach, 0.0] if -low > high else [0.0, reach]


def _rounded(values: np.ndarray, unit: str) -> np.ndarray:
    # Adding zero turns -0.0, which packs badly, into 0.0.
    return np.rint(values / STEP[unit]) * STEP[unit] + 0.0


def _thinned(volume: Volume) -> Volume:
    """Every second voxel along each long axis."""
    steps = [1 + (n >= 24) for n in volume.grid.shape]
    # Where an axis has an even length, its last voxel is repeated so that the same space is covered.
    kept = [
        np.minimum(np.arange(0, n + step - 1, step), n - 1) for n, step in zip(volume.grid.shape, steps, strict=True)
    ]
    voxels = volume.voxels[np.ix_(*kept)]
    return Volume(voxels, Grid(voxels.shape[:3], volume.grid.affine @ np.diag([*steps, 1.0])))

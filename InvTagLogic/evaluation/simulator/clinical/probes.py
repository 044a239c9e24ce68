"""Points whose true motion is known, and the strains that follow from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .acquisition import Acquisition, Series
from .brain import TurningHead
from .heart import Heart
from .tissue import shifted, transformed

PROBES = 2000
_TRIALS_PER_MM2, _TRIALS_IN_VOLUME = 4, 60_000


@dataclass(frozen=True, eq=False)
class Probes:
    """Points of the organ in each frame, with the ends of three 2 mm fibres through each. Positions are (..., 3).

    In a heart the fibres are radial, circumferential and longitudinal. In a slice they lie across the wall, along it,
    and along it again, and motion through the slice is taken out, since it cannot be measured.
    """

    points: np.ndarray
    """(frames, probes, 7, 3): the point, the three fibres' heads, and their tails."""
    origins: np.ndarray
    """Where each of those lay in frame 0."""
    still: np.ndarray
    """(points, 3) of a slice's chest wall and liver, which never move. A small view may have none."""

    @staticmethod
    def load(path: Path) -> Probes:
        with np.load(path) as file:
            return Probes(file["points"], file["origins"], file.get("still", np.zeros((0, 3))))

    def save(self, path: Path) -> None:
        still = {"still": self.still} if len(self.still) else {}
        np.savez(path, points=self.points, origins=self.origins, **still)  # type: ignore[arg-type]

    @property
    def strains_percent(self) -> np.ndarray:
        """(frames, probes, 3) engineering strain of the fibres."""
        now, before = (np.linalg.norm(p[:, :, 1:4] - p[:, :, 4:7], axis=-1) for p in (self.points, self.origins))
        return 100 * (now / before.clip(1e-2) - 1)

    def rotation_deg(self, axis: np.ndarray) -> np.ndarray:
        """(frames,) mean turn about the probes' own centre, counter-clockwise as seen from the tip of `axis`."""
        now, before = (p[:, :, 0] - p[:, :, 0].mean(1, keepdims=True) for p in (self.points, self.origins))
        return np.degrees(np.arctan2(np.cross(before, now) @ axis, (before * now).sum(-1))).mean(1)


def origins_of(acquisition: Acquisition, series: Series, points: np.ndarray, time_ms: float) -> np.ndarray:
    """Where the organ's tissue at (3, ...) points lay in frame 0; for a slice, as seen in its plane."""
    body, normal = acquisition.body, series.axes[:, 2]
    began = series.in_scanner(body.forward(body.back(series.on_body(points), time_ms), acquisition.times_ms[0]))
    return began - (series.stored[2] == 1) * np.multiply.outer(normal, transformed(normal, began - points))


def place_probes(acquisition: Acquisition, series: Series, rng: np.random.Generator) -> Probes:
    body, grid, is_slice = acquisition.body, series.grid, series.stored[2] == 1
    count = round(_TRIALS_PER_MM2 * series.view_mm[0] * series.view_mm[1]) if is_slice else _TRIALS_IN_VOLUME
    trials = grid.positions(rng.uniform(0.04, 0.96, (count, 3)) * (np.array(grid.shape) - 1)).T
    points, origins = [], []
    for time_ms in acquisition.times_ms.tolist():
        start = body.back(series.on_body(trials), time_ms)
        if isinstance(body, TurningHead):
            chosen = trials[:, body.depth_mm(start) > 6][:, :PROBES]
            fibres = np.broadcast_to(np.eye(3)[:, :, None], (3, 3, chosen.shape[1]))
        else:
            chosen = trials[:, body.in_layer(start, 0.15, 0.85) & (abs(body.local(start)[2] - 52) < 30)][:, :PROBES]
            fibres = _wall_directions(body, series.on_body(chosen), time_ms, series.axes[:, 2] if is_slice else None)
        ends = np.concatenate([chosen[None], chosen + fibres, chosen - fibres]).transpose(1, 0, 2)
        points.append(ends.T)
        origins.append(origins_of(acquisition, series, ends, time_ms).T)
    still = trials[:, body.is_still(series.on_body(trials))] if is_slice and isinstance(body, Heart) else trials[:, :0]
    fewest = min(map(len, points))
    now, before = (np.array([one[:fewest] for one in each], np.float32) for each in (points, origins))
    return Probes(now, before, still[:, :PROBES].T)


def _wall_directions(heart: Heart, points: np.ndarray, time_ms: float, normal: np.ndarray | None) -> np.ndarray:
    def level(at: np.ndarray) -> np.ndarray:
        x, y, z = heart.local(heart.back(at, time_ms))
        return x**2 + y**2 - heart.radius_squared(z, 0.5)

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.linalg.norm(vectors, axis=0)

    outward = np.stack([level(shifted(step, points)) - level(shifted(-step, points)) for step in np.eye(3) / 2])
    if normal is not None:
        outward = unit(outward - np.outer(normal, normal @ outward))
        return np.stack([outward, *[np.cross(normal, outward.T).T] * 2])
    around = unit(np.cross(heart.axes[:, 2], outward.T).T)
    return np.stack([unit(outward), around, unit(np.cross(outward.T, around.T).T)])


def global_numbers(planes: Mapping[str, Probes], heart: Heart) -> dict[str, float | None]:
    """Peaks of the mean over the wall and then over the planes; None where no plane shows one."""

    def peak(fibres: Mapping[str, int]) -> float | None:
        curves = [
            probes.strains_percent[..., fibre].mean(1)
            for name, probes in planes.items()
            for prefix, fibre in fibres.items()
            if name.startswith(prefix)
        ]
        return float(max(np.mean(curves, 0), key=abs)) if curves else None

    twist_deg = None
    if {"sa_apex", "sa_base"} <= planes.keys():
        apex, base = (planes[name].rotation_deg(-heart.axes[:, 2]) for name in ("sa_apex", "sa_base"))
        twist_deg = float((apex - base).max())
    return {
        "gcs_percent": peak({"sa": 1, "heart3d": 1}),
        "gls_percent": peak({"la": 1, "heart3d": 2}),
        "grs_percent": peak({"sa": 0, "heart3d": 0}),
        "twist_deg": twist_deg,
    }

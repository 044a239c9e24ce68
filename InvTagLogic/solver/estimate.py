"""All that is known so far in a run. Steps change it only by updates, which are what a checkpoint holds."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import astuple, dataclass, field, fields
from functools import cached_property
from typing import Any, TypedDict, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid, Volume
from ..physics.blur import Psf
from ..physics.forward import ForwardModel, SeriesModel
from ..physics.resampling import Resampler
from ..physics.separable import as_tensor
from ..physics.tags import Fading, Tag
from ..physics.warp import Warp
from .kinds import ScanKind, found_kind

Arrays = dict[str, np.ndarray]
"""A record as a checkpoint holds it."""
Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False)
class Calibration:
    """The tags α and blur γ of each series, and the grids: what holds for every frame."""

    series: list[SeriesModel]
    region: Grid
    """The anatomy's grid."""
    nodes: Grid
    """Where the motion is given."""
    at_bounds: list[list[str]]
    unmeasured_lps: list[float] | None = None
    """The direction along which no tag shows the motion, if there is one."""
    loses_tags: bool = False
    """Whether much of a volume loses its tags at once, as a heart's blood does."""

    @property
    def kind(self) -> ScanKind:
        return found_kind(self.unmeasured_lps, self.loses_tags)

    def update(self) -> Arrays:
        arrays: Arrays = {}

        def plain(value: Any) -> Any:
            if isinstance(value, Volume):
                arrays[name := f"bend {len(arrays)}"] = value.voxels
                return {"voxels": name, "grid": value.grid}
            if isinstance(value, np.ndarray | np.generic):
                return value.tolist()
            return {part.name: getattr(value, part.name) for part in fields(value)}

        text = json.dumps(self, default=plain)
        return arrays | {"calibration": np.array(text)}

    @staticmethod
    def of(update: Mapping[str, np.ndarray]) -> Calibration:
        def built(parts: dict[str, Any]) -> Any:
            if "affine" in parts:
                return Grid(tuple(parts["shape"]), np.array(parts["affine"]))
            if "voxels" in parts:
                return Volume(update[parts["voxels"]], parts["grid"])
            if "direction_lps" in parts:
                return Tag(np.array(parts.pop("direction_lps")), **parts)
            if "sigma_mm" in parts:
                return Psf(**{name: tuple(values) for name, values in parts.items()})
            return SeriesModel(tags=tuple(parts.pop("tags")), **parts) if "psf" in parts else Calibration(**parts)

        return json.loads(str(update["calibration"]), object_hook=built)


class TrackerState(TypedDict, total=False):
    """What the step that tracked a frame needs to go on from it."""

    weights: np.ndarray
    """θ, of the velocity network."""
    spectrum: np.ndarray
    """Of the prior on the velocity."""
    information: np.ndarray
    """The data term's curvature at each node, in 1/mm², as the mean over directions."""
    curvature: np.ndarray
    """The same as a matrix, (3, 3, i, j, k)."""


@dataclass(frozen=True, eq=False)
class FrameMotion:
    """One frame's φ and fading."""

    origins_mm: np.ndarray
    """φ on the nodes, (3, i, j, k)."""
    rigid: np.ndarray
    """The part of φ that is rigid."""
    fading: list[Fading]
    model_error: np.ndarray
    """For each series, the RMS by which the model misses the scan, beyond noise."""
    memory: TrackerState = field(default_factory=TrackerState)

    def update(self) -> Arrays:
        own = {"origins_mm": self.origins_mm, "rigid": self.rigid, "model_error": self.model_error}
        memory = {f"memory {name}": np.asarray(array) for name, array in self.memory.items()}
        return own | memory | {"fading": np.array([astuple(fading) for fading in self.fading])}

    @staticmethod
    def of(update: Mapping[str, np.ndarray]) -> FrameMotion:
        memory: Any = {name.removeprefix("memory "): update[name] for name in update if name.startswith("memory ")}
        fading = [Fading(*row) for row in update["fading"].tolist()]
        return FrameMotion(update["origins_mm"], update["rigid"], fading, update["model_error"], memory)


@dataclass(frozen=True, eq=False)
class PhaseMotion:
    """All frames, as tracking by the tags' phase gives them."""

    displacement: np.ndarray
    """Of nodes in the reference frame, in steps of their grid: (frames, measured axes, i, j, k)."""
    confidence: np.ndarray
    nodes_affine: np.ndarray
    fading: np.ndarray
    """(series, frames, 2): contrast and recovered."""
    cine: np.ndarray
    cine_affine: np.ndarray
    error: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Like `confidence`: the displacement's expected RMS error, if it was asked for."""

    def update(self) -> Arrays:
        return {f"phase {part.name}": getattr(self, part.name) for part in fields(self)}

    @staticmethod
    def of(update: Mapping[str, np.ndarray]) -> PhaseMotion:
        return PhaseMotion(*(update[f"phase {part.name}"] for part in fields(PhaseMotion)))


@dataclass(frozen=True, eq=False)
class Update(Mapping[str, np.ndarray]):
    """What one step has found. As a mapping, it is the arrays that a checkpoint holds."""

    calibration: Calibration | None = None
    motion: FrameMotion | None = None
    anatomy: np.ndarray | None = None
    anatomy_error: np.ndarray | None = None
    nominal_mm: np.ndarray | None = None
    phase_motion: PhaseMotion | None = None

    @staticmethod
    def of(arrays: Mapping[str, np.ndarray]) -> Update:
        calibration = Calibration.of(arrays) if "calibration" in arrays else None
        motion = FrameMotion.of(arrays) if "origins_mm" in arrays else None
        phase_motion = PhaseMotion.of(arrays) if "phase cine" in arrays else None
        anatomy, error, nominal_mm = (arrays.get(name) for name in ("anatomy", "anatomy_error", "nominal_mm"))
        return Update(calibration, motion, anatomy, error, nominal_mm, phase_motion)

    @cached_property
    def _arrays(self) -> Arrays:
        arrays: Arrays = {}
        for part in fields(self):
            if (value := getattr(self, part.name)) is not None:
                arrays |= {part.name: value} if isinstance(value, np.ndarray) else value.update()
        return arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


class Estimate:
    calibration: Calibration
    model: ForwardModel
    nominal_mm: float
    """The tag spacing around which the paper's steps search."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.anatomy: Tensor | None = None
        self.frames: dict[int, FrameMotion] = {}
        self.anatomy_error: np.ndarray | None = None
        self.phase_motion: PhaseMotion | None = None
        self._kept: dict[Hashable, Any] = {}

    def apply(self, update: Mapping[str, np.ndarray], frame: int) -> None:
        """Always by way of the arrays, so that a resumed run ends with the same bytes."""
        found = Update.of(update)
        if found.calibration is not None or found.anatomy is not None:
            self.forget()
        if (known := found.calibration) is not None:
            self.calibration, self.model = known, ForwardModel(known.series, known.region, known.nodes, self.device)
            rest_mm, count = self.model.rest_mm.cpu().numpy(), len(known.series)
            self.frames[0] = FrameMotion(rest_mm, np.eye(4), [Fading()] * count, np.zeros(count))
        if found.motion is not None:
            self.frames[frame] = found.motion
        if found.phase_motion is not None:
            self.phase_motion = found.phase_motion
        if found.anatomy is not None:
            self.anatomy = as_tensor(found.anatomy, self.device)
        if found.anatomy_error is not None:
            self.anatomy_error = found.anatomy_error
        if found.nominal_mm is not None:
            self.nominal_mm = float(found.nominal_mm)

    def kept(self, make: Callable[..., Kept], *settings: Hashable) -> Kept:
        """`make(self, *settings)`, made once for as long as the calibration and the anatomy stay the same."""
        if (key := (make, *settings)) not in self._kept:
            self._kept[key] = make(self, *settings)
        return self._kept[key]

    def forget(self) -> None:
        self._kept.clear()

    @property
    def knots(self) -> Tensor:
        """The anatomy as a warp samples it."""
        return self.kept(Estimate._knots)

    def _knots(self) -> Tensor:
        assert self.anatomy is not None
        return self.model.knots(self.anatomy)

    def warp(self, frame: int) -> Warp:
        """φ*, on the anatomy's grid."""
        region, origins_mm = self.model.region, as_tensor(self.frames[frame].origins_mm, self.device)
        return Warp(region, origins_mm, Resampler(self.model.nodes, region, self.device))

    def origins_mm(self, frame: int) -> Tensor | None:
        """φ on the nodes, or None for the reference frame."""
        return as_tensor(self.frames[frame].origins_mm, self.device) if frame else None

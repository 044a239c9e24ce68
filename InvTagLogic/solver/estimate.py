"""All that is known so far in a run. Steps change it only by updates, which are what a checkpoint holds."""

from __future__ import annotations

import json
from dataclasses import asdict, astuple, dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid, Volume
from ..physics.blur import Psf
from ..physics.forward import ForwardModel, SeriesModel
from ..physics.separable import as_tensor
from ..physics.tags import Fading, Tag

Update = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What holds for every frame."""

    series: list[SeriesModel]
    region: Grid
    """The anatomy's grid."""
    nodes: Grid
    """Where the motion is given."""
    at_bounds: list[list[str]]
    unmeasured_lps: list[float] | None = None
    """The direction along which no tag shows the motion, if there is one."""

    def update(self) -> Update:
        arrays: Update = {}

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
    def of(update: Update) -> Calibration:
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
    memory: Update = field(default_factory=dict)
    """What the step that tracked this frame needs to go on from it."""

    def update(self) -> Update:
        own = {name: value for name, value in asdict(self).items() if name not in ("fading", "memory")}
        memory = {f"memory {name}": array for name, array in self.memory.items()}
        return own | memory | {"fading": np.array([astuple(fading) for fading in self.fading])}

    @staticmethod
    def of(update: Update) -> FrameMotion:
        memory = {name.removeprefix("memory "): array for name, array in update.items() if name.startswith("memory ")}
        fading = [Fading(*row) for row in update["fading"].tolist()]
        return FrameMotion(update["origins_mm"], update["rigid"], fading, update["model_error"], memory)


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

    def apply(self, update: Update, frame: int) -> None:
        if "calibration" in update:
            self.calibration = known = Calibration.of(update)
            self.model = ForwardModel(known.series, known.region, known.nodes, self.device)
            rest_mm, count = self.model.rest_mm.cpu().numpy(), len(known.series)
            self.frames[0] = FrameMotion(rest_mm, np.eye(4), [Fading()] * count, np.zeros(count))
        if "nominal_mm" in update:
            self.nominal_mm = float(update["nominal_mm"])
        if "anatomy" in update:
            self.anatomy = as_tensor(update["anatomy"], self.device)
        if "origins_mm" in update:
            self.frames[frame] = FrameMotion.of(update)
        self.anatomy_error = update.get("anatomy_error", self.anatomy_error)

    def origins_mm(self, frame: int) -> Tensor | None:
        """φ on the nodes, or None for the reference frame."""
        return as_tensor(self.frames[frame].origins_mm, self.device) if frame else None

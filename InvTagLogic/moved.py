"""Import paths of earlier releases, served from where their contents now lie."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

MODULES: dict[str, tuple[str, ...]] = {
    **{
        name: (f"core.{name}",)
        for name in ("checkpoints", "errors", "geometry", "lazy", "misfit", "progress", "threads")
    },
    "analysis.cardiac.strain": ("analysis.cardiac.wall", "analysis.cardiac.segments"),
    "cli.cohort.gpus": ("cli.gpus",),
    "io.result": ("io.savable_result",),
    "io.study": ("core.study",),
    "motion.newton": ("motion.model",),
    "motion.rigid": ("motion.rigid", "optim.gauss_newton"),
    "physics.conjugate": ("optim.cg",),
    "physics.warp": ("physics.warp",),
    "solver.alignment": ("motion.alignment",),
    "solver.anatomy": ("solver.anatomy.steps", "released"),
    "solver.calibration": ("solver.blur.steps",),
    "solver.coarse_fit": ("solver.tracking.intensity", "released"),
    "solver.cost": ("solver.cost", "released"),
    "solver.curvature": ("physics.noise", "solver.anatomy.preconditioner"),
    "solver.detail_fit": ("released.slice_detail",),
    "solver.fading_fit": ("solver.tracking.fading",),
    "solver.finding": ("solver.tags.steps", "released"),
    "solver.likelihood": ("solver.anatomy.likelihood",),
    "solver.marginal": ("solver.blur.marginal_likelihood",),
    "solver.outputs": ("solver.cine.misfit", "solver.cine.slices", "solver.loop", "released"),
    "solver.paper.first_frame": ("solver.paper.first_frame", "released"),
    "solver.paper.later_frames": ("solver.paper.later_frames", "released"),
    "solver.paper.shared": ("solver.paper.parameters", "released"),
    "solver.phase_fit": ("solver.tracking.slice_waves", "released.slice_phase", "released"),
    "solver.samplers": ("solver.anatomy.samplers", "solver.anatomy.dps"),
    "solver.slice_cine": ("solver.cine.slices",),
    "solver.smooth_field": ("solver.tags.bend",),
    "solver.subspace": ("optim.subspace",),
    "solver.tag_fit": ("solver.tags.fit",),
    "solver.tag_refinement": ("solver.tags.refinement", "released"),
    "solver.tag_search": ("solver.tags.search",),
    "solver.tracking": ("released.slice_steps", "released"),
    "solver.uncertainty": ("solver.tracking.tracker", "solver.anatomy.uncertainty", "released"),
    "solver.unknowns": ("solver.blur.parameters",),
    "solver.warm_start": ("solver.warm_start", "released"),
    "solver.waves": ("solver.tracking.slice_waves",),
}
"""An earlier module, and those that hold its names. Of two that hold the same name, the later one counts."""
NAMES: dict[str, dict[str, str]] = {
    "io.result": {"Result": "SavableResult"},
    "motion.newton": {"Guess": "Iterate"},
    "physics.conjugate": {"solve": "cg"},
    "physics.warp": {"warp": "Warp"},
    "solver.phase_fit": {"JUMP_TOLL": "JUMP_PENALTY"},
    "solver.slice_cine": {"LastingAnatomy": "PersistentAnatomy"},
    "solver.unknowns": {"Unknown": "Parameter", "unknowns_of": "parameters_of"},
    "solver.waves": {"CHANCE_CLARITY": "COHERENCE_THRESHOLD", "MOST_CLARITY": "MOST_COHERENCE"},
}
"""For an earlier module, what its renamed members are called now."""


def _members(earlier: str) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for home in MODULES[earlier]:
        found = vars(import_module(f".{home}", __package__))
        members.update({name: value for name, value in found.items() if not name.startswith("_")})
    return members | {old: members[new] for old, new in NAMES.get(earlier, {}).items()}


def released_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that still exists, for the names that have left it."""

    def member(name: str) -> Any:
        is_submodule = "__path__" in vars(sys.modules[module]) and find_spec(f"{module}.{name}")
        members = (
            {} if is_submodule or (name.startswith("_") and name != "__all__") else _members(module.partition(".")[2])
        )
        if name == "__all__":
            return list(members)
        if name not in members:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return members[name]

    return member


class _Importer:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, earlier = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and earlier in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_members(module.__name__.partition(".")[2]))


def install() -> None:
    sys.meta_path.append(_Importer())

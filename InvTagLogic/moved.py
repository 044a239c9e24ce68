"""Import paths of earlier releases, served from where their contents now lie."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MODULES: dict[str, tuple[str, ...]] = {
    **{
        name: (f"core.{name}",)
        for name in ("checkpoints", "errors", "geometry", "lazy", "misfit", "progress", "threads")
    },
    "io.result": ("io.savable_result",),
    "io.study": ("core.study",),
}
"""An earlier module, and those that hold its names."""
NAMES: dict[str, dict[str, str]] = {
    "io.result": {"Result": "SavableResult"},
}
"""For an earlier module, what its renamed members are called now."""


class _Importer:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, earlier = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and earlier in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        earlier, members = module.__name__.partition(".")[2], vars(module)
        for home in MODULES[earlier]:
            found = vars(import_module(f".{home}", __package__))
            members.update({name: value for name, value in found.items() if not name.startswith("_")})
        members.update({old: members[new] for old, new in NAMES.get(earlier, {}).items()})


def install() -> None:
    sys.meta_path.append(_Importer())

"""The packages that InvTag needs, and whether a set of them works together. It imports none of them."""

from __future__ import annotations

import sys
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion, Version

PROJECT_FILE = Path(__file__).parents[2] / "pyproject.toml"


def requirements(extras: Sequence[str] = (), system: Mapping[str, str] | None = None) -> list[Requirement]:
    """One for each package. `system` has the values of the markers, for another Python than this one."""
    project = tomllib.loads(PROJECT_FILE.read_text("utf-8")).get("project", {}) if PROJECT_FILE.is_file() else {}
    if project.get("name") == "invtag":  # a clone, or the Slicer extension
        optional = [line for extra in extras for line in project["optional-dependencies"][extra]]
        lines = [*project["dependencies"], *optional]
    else:
        lines = metadata.requires("invtag") or []
    merged: dict[str, Requirement] = {}
    for one in map(Requirement, lines):
        if not one.marker or any(one.marker.evaluate({**(system or {}), "extra": extra}) for extra in ("", *extras)):
            one.marker = None
            merged.setdefault(canonicalize_name(one.name), one).specifier &= one.specifier
    return list(merged.values())


def installed(paths: Sequence[str] | None = None, names: Sequence[str] | None = None) -> dict[str, str]:
    """Versions by canonical name, of all packages or of the named ones, on `paths`. The first one found counts."""
    where = sys.path if paths is None else list(paths)
    searches: list[dict[str, Any]] = [{}] if names is None else [{"name": name} for name in names]
    headers = [one.metadata for search in searches for one in metadata.distributions(path=where, **search)]
    return {canonicalize_name(one["Name"]): one["Version"] for one in reversed(headers) if one and "Name" in one}


def unmet(wanted: Iterable[Requirement], versions: Mapping[str, str]) -> list[Requirement]:
    def is_met(one: Requirement) -> bool:
        try:
            return one.specifier.contains(Version(versions[canonicalize_name(one.name)]), prereleases=True)
        except (KeyError, InvalidVersion):
            return False

    return [one for one in wanted if not is_met(one)]


def clash(versions: Mapping[str, str], platform: str) -> str | None:
    """What pip cannot know: older releases of torch were built for numpy 1, and do not say so."""
    remedies = [Requirement("numpy<2"), Requirement("torch>=2.4.1" if platform == "win32" else "torch>=2.3")]
    if "torch" in versions and "numpy" in versions and unmet(remedies, versions) == remedies:
        return f"torch {versions['torch']} does not work with numpy {versions['numpy']}"
    return None

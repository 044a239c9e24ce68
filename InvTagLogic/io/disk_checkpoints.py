"""Finished stages on disk, tied to exactly the input, settings and code that made them."""

from __future__ import annotations

import hashlib
import json
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from ..core.study import Study
from .atomic import atomic_file

_PACKAGE = Path(__file__).parents[1]
_NOT_IN_A_STAGE = ("analysis", "cli", "evaluation")


class DiskCheckpoints:
    def __init__(self, folder: Path, key: str) -> None:
        self._folder = folder / key

    @property
    def has_work(self) -> bool:
        return any(self._folder.glob("*.npz"))

    def load(self, stage: str) -> dict[str, np.ndarray] | None:
        try:
            with self._file(stage).open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                return {name: archive[name] for name in archive.files}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # a damaged stage is simply done again

    def save(self, stage: str, arrays: Mapping[str, np.ndarray]) -> None:
        # Work under other keys goes only now, so that a mistyped command that is stopped at once costs nothing.
        for other in self._folder.parent.glob("*"):
            if other != self._folder:
                shutil.rmtree(other, ignore_errors=True)
        with atomic_file(self._file(stage)) as stream, zipfile.ZipFile(stream, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    def _file(self, stage: str) -> Path:
        return self._folder / f"{quote(stage, safe='')}.npz"


def run_key(study: Study, settings: Mapping[str, Any]) -> str:
    """Changes with any voxel, geometry, setting, prior or line of the engine; not with where the files lie."""
    prior = Path(settings.get("prior") or "")
    facts = {
        "settings": {**settings, "prior": _file_digest(prior)} if prior.is_file() else dict(settings),
        "start": [_file_digest(file) for file in Path(settings.get("start") or _PACKAGE).glob("result.json")],
        "engine": [_file_digest(file) for file in _engine_files()],
        "times": study.frame_times_ms,
        "series": [
            [s.grid.shape, s.grid.affine.tolist(), s.slice_thickness_mm, s.tag_spacing_hint_mm, s.voxel_digest()]
            for s in study.series
        ],
    }
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:24]


def _engine_files() -> list[Path]:
    """The source and the shipped priors. The version number alone would miss a checkout that was updated."""
    files = (file for file in _PACKAGE.rglob("*") if file.suffix in (".py", ".safetensors"))
    return sorted(file for file in files if file.relative_to(_PACKAGE).parts[0] not in _NOT_IN_A_STAGE)


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

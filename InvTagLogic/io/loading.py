"""Find the series and frames of a study in files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..lazy import LazySequence
from .study import Series, Study
from .volumes import read_volume, volume_suffix


def load_study(*paths: str | Path, series: Sequence[Sequence[str | Path]] | None = None) -> Study:
    groups: dict[str, list[Path]] = {}
    found = [f for p in map(Path, paths) for f in (p.glob("[!.]*") if p.is_dir() else [p]) if volume_suffix(f)]
    for file in sorted(found, key=lambda f: [int(n) for n in re.findall(r"\d+", f.name)]):
        groups.setdefault(re.sub(r"[_ -]*\d+\D*$", "", file.name), []).append(file)
    named = [(Path(s[0]).stem, [Path(f) for f in s]) for s in series] if series else sorted(groups.items())
    if not named:
        raise InputError("No scans were found. Give a folder of NIfTI, NRRD or MetaImage files.")
    return Study(tuple(_series(name, files) for name, files in named))


def _series(name: str, files: list[Path]) -> Series:
    frames = LazySequence(len(files), lambda n: read_volume(files[n]).voxels.astype(np.float32))
    return Series(name, read_volume(files[0]).grid, frames, tuple(files))

"""The folder of a case. settings.json comes first and marks it as ours; parameters.json marks it as whole."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from ...core.errors import InputError

_PLANE = r"(sa_(base|mid|apex)|la_[24]ch|off_heart|heart3d|brain)"
_OUR_FILES = re.compile(
    r"tagged/((i|j|k|ij)[ab]?_\d\d|tag_[xyz]|axial_(rl|ap)|sagittal_si)\.nii"
    rf"|tagged/({_PLANE}(_[ab])?|untagged)/IM\d{{4}}\.dcm"
    rf"|truth/((cine|motion|wall)_\d\d\.nrrd|(parameters|contours)\.json|{_PLANE}(\.npz|_wall\.nrrd))"
)


def files_to_replace(out: Path, overwrite: bool) -> list[Path]:
    folders = [out / "truth", out / "tagged"]
    if blocker := next((path for path in (*folders, out, *out.parents) if path.is_file()), None):
        raise InputError(f"{blocker} is a file, where a folder is needed. Choose another folder.")
    present = [file for folder in folders for file in folder.glob("*")]
    if present and not (out / "truth/settings.json").is_file():
        raise InputError(f"{present[0].parent} holds files that the simulator did not write. Choose another folder.")
    if present and not overwrite:
        raise InputError(f"{out} already holds a case. Choose another folder, or add --overwrite.")
    present += out.glob("tagged/*/*")
    return [file for file in present if _OUR_FILES.fullmatch(file.relative_to(out).as_posix())]


def start_case(out: Path, old_files: list[Path], settings: dict[str, Any]) -> None:
    for file in old_files:
        file.unlink()
    for folder in {file.parent for file in old_files if file.suffix == ".dcm"}:
        if not any(folder.iterdir()):
            folder.rmdir()
    for name in ("truth", "tagged"):
        (out / name).mkdir(parents=True, exist_ok=True)
    write_json(out / "truth/settings.json", settings)


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2), encoding="utf-8")

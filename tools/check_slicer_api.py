"""Hold the table of Slicer's API to the source of each supported version: `python -m tools.check_slicer_api DIR`.

DIR holds git clones of Slicer/Slicer, Slicer/vtkAddon, commontk/CTK and fedorov/MultiVolumeExplorer, by those names.
"""

import re
import subprocess
import sys
from pathlib import Path

from Testing.InvTagSlicer.harness.api import TABLE

TAGS = ("v5.10.0", "v5.12.3")
_PINS = {
    "CTK": ("SuperBuild/External_CTK.cmake", r'_GIT_TAG\s+"(\w{40})"'),
    "vtkAddon": ("SuperBuild.cmake", r'vtkAddon\S*\s+GIT_TAG "?(\w{40})'),
    "MultiVolumeExplorer": ("SuperBuild.cmake", r"MultiVolumeExplorer\.git\s+GIT_TAG (\w{40})"),
}


def read(clone: Path, revision: str, file: str) -> str:
    return subprocess.check_output(["git", "-C", clone, "show", f"{revision}:{file}"], encoding="utf-8")


def declares(source: str, file: str, kind: str, member: str) -> bool:
    """In a way that Python can reach."""
    if file.endswith(".py"):
        return bool(re.search(rf"(def|class) {member}\b|self\.{member} =", source))
    source = re.sub(r"//.*|/\*[\s\S]*?\*/", "", source)
    parts = re.split(r"^((?:public|protected|private|signals|Q_SIGNALS)\b[\w ]*):", source, flags=re.MULTILINE)
    sections = list(zip(parts[1::2], parts[2::2], strict=True))
    if kind.startswith("vtk"):
        field = re.sub("^[GS]et|O(n|ff)$", "", member)
        public = "".join(text for label, text in sections if label == "public")
        return bool(re.search(rf"\b{member}\b|Macro\(\s*{field}\b", public))
    slots = "".join(text for label, text in sections if re.search("public.*slots|signals", label, re.IGNORECASE))
    marked = rf"Q_PROPERTY\([^)]*\b{member}\s+READ|Q_INVOKABLE[^;(]*\b{member}\s*\("
    return bool(re.search(marked, source) or re.search(rf"(\b|static_\w+_){member}\s*\(", slots))


def main(clones: Path) -> int:
    faults = 0
    for tag in TAGS:
        revisions = {"Slicer": tag}
        for name, (file, pattern) in _PINS.items():
            revisions[name] = re.findall(pattern, read(clones / "Slicer", tag, file))[0]
        for kind, entry in TABLE.items():
            repository, _, file = entry["file"].partition("/")
            source = read(clones / repository, revisions[repository], file)
            for member in entry["members"]:
                if not declares(source, file, kind, member):
                    faults += 1
                    print(f"{tag}: {entry['file']} does not offer {member}")
    count = sum(len(entry["members"]) for entry in TABLE.values())
    print(f"{count} members of {len(TABLE)} classes and modules, in {' and '.join(TAGS)}: {faults} not found")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))

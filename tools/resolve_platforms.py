"""Resolve InvTag from wheels alone, for each platform on Python 3.12, and check that each set works together.

python tools/resolve_platforms.py

It reads the index's metadata with uv, and installs nothing. The exit status is 1 if a set fails.
"""

import re
import subprocess
import sys
from collections.abc import Iterable
from os import environ
from pathlib import Path
from tempfile import TemporaryDirectory

from InvTagLogic.hardware import packages

# uv's name, and the markers that the requirements ask about.
PLATFORMS = {
    "Windows": ("x86_64-pc-windows-msvc", "win32", "AMD64"),
    "Intel Mac": ("x86_64-apple-darwin", "darwin", "x86_64"),
    "Apple silicon": ("aarch64-apple-darwin", "darwin", "arm64"),
    "Linux": ("x86_64-manylinux_2_28", "linux", "x86_64"),
}
# From Slicer's SuperBuild/External_python-*.cmake.
SLICERS = {
    "5.10": "numpy==2.0.2 scipy==1.13.1 pydicom==2.4.4 pillow==11.2.1 packaging==25.0 pyparsing==3.2.3 "
    "python-dateutil==2.9.0.post0 six==1.17.0 typing_extensions==4.14.0",
    "5.12": "numpy==2.4.6 scipy==1.17.1 pydicom==3.0.2 pillow==12.2.0 packaging==26.2 pyparsing==3.3.2 "
    "python-dateutil==2.9.0.post0 six==1.17.0 typing_extensions==4.15.0",
}
SHOWN = ("torch", "numpy", "scipy", "scikit-image", "monai")


def resolve(lines: Iterable[object], target: str) -> dict[str, str]:
    with TemporaryDirectory() as folder:
        Path(folder, "in.txt").write_text("\n".join(map(str, lines)))
        options = ["--python-version=3.12", f"--python-platform={target}", "--only-binary=:all:", "--system-certs"]
        done = subprocess.run(
            [sys.executable, "-m", "uv", "pip", "compile", "in.txt", "--no-annotate", "--no-header", *options],
            cwd=folder,
            env={"MACOSX_DEPLOYMENT_TARGET": "14.0", **environ},  # the oldest that Slicer 5.12 runs on
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise LookupError(" ".join(done.stderr.split()))
    return dict(re.findall(r"^(\S+)==(\S+)", done.stdout, re.MULTILINE))


def check(title: str, lines: Iterable[object], target: str, platform: str) -> bool:
    try:
        versions = resolve(lines, target)
        fault = packages.clash(versions, platform)
    except LookupError as error:
        versions, fault = {}, str(error)
    shown = ", ".join(f"{name} {versions[name]}" for name in SHOWN if name in versions)
    print(f"  {title:<22}{'FAILS: ' + fault if fault else 'works'}: {shown}", flush=True)
    return not fault


if __name__ == "__main__":
    passed = []
    for name, (target, platform, machine) in PLATFORMS.items():
        print(name)
        system = {"sys_platform": platform, "platform_machine": machine, "python_version": "3.12"}
        needed = packages.requirements((), system)
        # In Slicer this set is the worker's own.
        passed.append(check("by itself", needed, target, platform))
        passed.append(check("with MedForj", packages.requirements(["medforj"], system), target, platform))
        for version, pins in SLICERS.items():
            # Slicer builds SimpleITK itself. On an Intel Mac, no torch goes with its numpy.
            apart = {"SimpleITK", "numpy", *["torch"] * (name == "Intel Mac")}
            beside = [one for one in needed if one.name not in apart]
            passed.append(check(f"beside Slicer {version}", [*beside, *pins.split()], target, platform))
    sys.exit(not all(passed))

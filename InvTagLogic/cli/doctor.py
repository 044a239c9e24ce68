"""`invtag doctor`: versions, devices, memory and a short trial run, with the remedy for each problem.

It reads no scans, and prints no path and no name of a user or a computer, so its output can go into a bug report.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

from .. import __version__
from ..hardware import cards
from ..hardware.failures import first_sentence

LEAST_MEMORY_GB, LEAST_DISK_GB = 4.0, 2.0
TRIAL_ERROR_MM = 0.5
_MODULES = {"pillow": "PIL", "pynrrd": "nrrd", "scikit-image": "skimage.measure", "scipy": "scipy.ndimage"}
_IN_SLICER = "In Slicer, press Install under Set-up."
# From the start of an absolute path to the end of the quotation or line, since folders may have spaces.
_PATH = re.compile(r"""(?<![\w:/.)])(?:[A-Za-z]:[\\/]|\\\\|~?/(?=[^\s/]))[^'"\n]*""")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="for the trial run: auto, cpu, cuda, cuda:N or mps")
    parser.add_argument("--no-trial", action="store_true", help="leave out the trial run")


def run(args: argparse.Namespace) -> int:
    problems: list[str] = []

    def examine(title: str, check: Callable[[], list[str]]) -> bool:
        print(f"\n{title}", flush=True)
        try:
            found = check()
        except Exception as error:
            found = [f"{title}: {_cause(error)}. Reinstall InvTag's packages, or report this. {_IN_SLICER}"]
        problems.extend(found)
        return not found

    print(f"InvTag {__version__}")
    examine("Computer", _computer)
    if examine("Packages", _packages) or "torch" in sys.modules:
        examine("Devices", _devices)
        if not args.no_trial:
            examine("Trial run", partial(_trial, args.device))
    print("\nProblems" if problems else "\nNo problem was found.")
    for number, problem in enumerate(problems, 1):
        print(f"  {number}. {problem}")
    return int(bool(problems))


def _show(name: str, value: object) -> None:
    print(f"  {name:<16}{value}", flush=True)


def _cause(error: BaseException) -> str:
    return f"{type(error).__name__}: {_PATH.sub('<path>', first_sentence(error))}"


def _computer() -> list[str]:
    _show("system", f"{platform.system()} {platform.mac_ver()[0] or platform.release()}, {os.cpu_count()} processors")
    translated = ", translated on Apple silicon" if cards.is_translated() else ""
    _show("Python", f"{platform.python_version()} for {platform.machine()}{translated}")
    disk_gb = shutil.disk_usage(tempfile.gettempdir()).free / 1e9
    _show("disk", f"{disk_gb:.0f} GB free for temporary files")
    problems = [f"Only {disk_gb:.1f} GB of disk is free. Free some space."] if disk_gb < LEAST_DISK_GB else []
    try:
        import psutil
    except ImportError:  # told under Packages
        return problems
    memory = psutil.virtual_memory()
    _show("memory", f"{memory.available / 1e9:.1f} of {memory.total / 1e9:.1f} GB free")
    if memory.available < LEAST_MEMORY_GB * 1e9:
        problems.append(f"A whole head needs {LEAST_MEMORY_GB:.0f} GB of memory. Close other programs, or crop it.")
    return problems


def _packages() -> list[str]:
    from ..hardware import packages

    versions, needed, problems = packages.installed(), packages.requirements(), []
    unmet = packages.unmet(needed, versions)
    for one in needed:
        _show(one.name, version := versions.get(one.name.lower(), "missing"))
        if one in unmet:
            problems.append(f'{one.name} is {version}. Run: pip install "{one}". {_IN_SLICER}')
    for name in ("monai", "vtk", "distributed"):
        _show(name, versions.get(name, "not installed (optional)"))
    if clash := packages.clash(versions, sys.platform):
        return [*problems, f'{clash}. Run: pip install "numpy<2". {_IN_SLICER}']
    for one in (one for one in needed if one.name.lower() in versions):
        try:
            import_module(_MODULES.get(one.name, one.name))
        except Exception as error:
            needs_runtime = sys.platform == "win32" and "dll" in str(error).lower()
            runtime = "Install Microsoft's Visual C++ Redistributable. " if needs_runtime else ""
            problems.append(
                f"{one.name} does not load ({_cause(error)}). "
                f'{runtime}Run: pip install --force-reinstall "{one}". {_IN_SLICER}'
            )
    return problems


def _devices() -> list[str]:
    import torch

    from ..devices import choose_device, free_bytes, half_precision, unused_gpus
    from ..pipeline import device_needs
    from ..solver.presets import PRESETS

    _show("torch's CUDA", torch.version.cuda or "none")
    for card in cards.nvidia_cards():
        memory = f"{card.memory_gb:.1f} GB" if card.memory_gb else "unknown memory"
        _show("card", f"{card.name}, {memory}, capability {card.capability or 'unknown'}, driver {card.driver}")
    runs = {name: device_needs(preset, False) for name, preset in PRESETS.items()}
    runs |= {"slices": device_needs(PRESETS["standard"], True), "MedForj": device_needs(PRESETS["paper"], False, True)}
    unused: dict[str, list[str]] = {}
    for name, needs in runs.items():
        device = choose_device("auto", needs)
        precision = f", in {half_precision(device)}".replace("torch.", "") if name == "MedForj" else ""
        _show(name, f"runs on {device} ({free_bytes(device) / 1e9:.1f} GB free){precision}")
        for advice in unused_gpus(needs):
            unused.setdefault(_PATH.sub("<path>", advice), []).append(name)
    return [f"{advice} (For: {', '.join(names)}.)" for advice, names in unused.items()]


def _trial(device: str) -> list[str]:
    from .. import load_study, reconstruct
    from ..core.errors import InputError
    from ..evaluation.metrics import evaluate
    from ..evaluation.simulator.case import simulate_case
    from ..evaluation.simulator.settings import CaseSettings

    settings = CaseSettings(size=(32, 32, 32), frames=2, tag_mm=7, motion=1.5, noise=0.01, seed=1)
    with tempfile.TemporaryDirectory() as scratch:
        case, out = Path(scratch, "case"), Path(scratch, "result")
        study, started = load_study(simulate_case(case, settings)), time.monotonic()
        try:
            result = reconstruct(study, "preview", device=device, tag_spacing_mm=7, progress=lambda _: None)
        except InputError as error:
            return [_PATH.sub("<path>", str(error))]
        result.save(out)
        seconds, error_mm = time.monotonic() - started, evaluate(case, out)["epe"]
    _show("simulated head", f"{seconds:.0f} s on {result.info['device']}, tracking error {error_mm:.2f} mm")
    problems = [
        f"{_PATH.sub('<path>', warning)} Close other programs that use the GPU, or update its driver."
        for warning in result.info["warnings"]
        if warning.startswith("The device ")
    ]
    if not error_mm < TRIAL_ERROR_MM:
        problems.append(f"The trial's error is over {TRIAL_ERROR_MM} mm. Use the device cpu, and report this.")
    return problems

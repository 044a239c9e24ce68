"""Carry out runs, and keep the record of each so that none is done twice."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...io.atomic import write_text
from ..baselines import LEARNED_METHODS, METHODS
from ..metrics import estimated_series, evaluate, fitted_gain, scored_tissue
from ..pictures import axial
from ..simulator.case import simulate_case
from ..simulator.protocol import SLICE_AXIS, TAG_AXIS
from ..truth import Case
from .plan import IMAGING, TRAINING_SEED, Options, Run, Scan, scan_of
from .process import RunFailed, measure

Record = dict[str, Any]
TRAINING_SEQUENCES, TRAINING_SIZE_MM = 16, 96


@cache
def _contents_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _key(*parts: Any) -> str:
    """Changes with anything that decides an outcome. A file counts by its contents, wherever it lies."""
    text = json.dumps([__version__, *parts], default=_contents_digest)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Runner:
    def __init__(self, out: Path, options: Options, say: Callable[[str], None]) -> None:
        self.out, self.options, self._say = out, options, say
        self.failures: dict[Run, str] = {}
        (out / "runs").mkdir(exist_ok=True)

    def path(self, run: Run, suffix: str) -> Path:
        weights: str | Path | None = None if run.method in METHODS else self.options.prior
        if run.method in LEARNED_METHODS:
            weights = self._weights(run.method).name
        key = _key(asdict(run.scan), run.settings, run.seed, run.smoothness, run.timed and self.options.device, weights)
        return self.out / "runs" / f"{run.method}-{key}{suffix}"

    def record(self, run: Run) -> Record | None:
        path = self.path(run, ".json")
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None

    def complete(self, runs: list[Run]) -> None:
        """Do the runs that have no record, a case at a time, so that only one case is on the disk."""
        missing = [run for run in dict.fromkeys(runs) if self.record(run) is None]
        if any(run.timed for run in missing):  # times only compare when they are taken in one sitting
            missing = [run for run in missing if not run.timed] + [run for run in runs if run.timed]
        done = 0
        for scan in dict.fromkeys(run.scan for run in missing):
            case = self._simulate(scan)
            for run in (run for run in missing if run.scan == scan):
                done += 1
                name = f"{run.method} {run.variant}".strip()
                self._say(f"Run {done} of {len(missing)}: {name} on {scan.head.name}, {scan.imaging}")
                try:
                    self._carry_out(run, case)
                except RunFailed as failure:
                    self.failures[run] = f"{name} on {scan.head.name} failed with {failure}"
                    self._say(f"{self.failures[run]} (see {self.path(run, '.log')})")
            shutil.rmtree(case.folder)

    def _simulate(self, scan: Scan) -> Case:
        folder = self.out / "work" / _key(asdict(scan))
        simulate_case(folder, scan.settings, scan.head, overwrite=True)
        return Case(folder)

    def _carry_out(self, run: Run, case: Case) -> None:
        result = self.out / "work" / self.path(run, "").name
        if run.timed or run.method in METHODS:  # a reconstruction that is not timed resumes from its checkpoints
            shutil.rmtree(result, ignore_errors=True)
        cost = measure(self._command(run, case, result), self.path(run, ".log"))
        record = {
            "head": run.scan.head.name,
            "imaging": run.scan.imaging,
            "size": "x".join(map(str, run.scan.settings.size)),
            "frames": case.frames,
            "case_seed": run.scan.settings.seed,
            "method": run.method,
            "settings": " ".join(run.settings),
            "prior": None if run.method in METHODS else self.options.prior and Path(self.options.prior).name,
            "seed": run.seed,
            "smoothness": run.smoothness,
            "timed": run.timed,
        }
        record |= cost | evaluate(case.folder, result)
        if (result / "result.json").exists():
            record |= _estimates(estimated_series(result / "result.json"), run.scan)
        _save_slices(case, result, self.path(run, ".npz"))
        write_text(json.dumps(record, indent=2), self.path(run, ".json"))
        shutil.rmtree(result)

    def _command(self, run: Run, case: Case, result: Path) -> list[str]:
        if run.method in METHODS:
            words = ["baseline", run.method, str(case.folder), str(result)]
            flags = {
                "smoothness": run.smoothness,
                "ants-python": self.options.ants_python,
                "weights": self._trained(run.method) if run.method in LEARNED_METHODS else None,
            }
        else:
            words = ["reconstruct", str(case.folder / "tagged"), "--overwrite", *(f"--set={s}" for s in run.settings)]
            flags = {"out": result, "preset": run.method, "seed": run.seed, "device": self.options.device}
            flags["prior"] = self.options.prior
        return words + [f"--{name}={value}" for name, value in flags.items() if value is not None]

    def training_scans(self) -> list[Scan]:
        heads, imaging = self.options.training_heads, list(IMAGING)
        size = tuple(min(side, TRAINING_SIZE_MM) for side in self.options.size)
        spread = np.linspace(0, len(heads), min(TRAINING_SEQUENCES, 2 * len(heads)), endpoint=False).astype(int)
        return [
            scan_of(heads[head], imaging[n % len(imaging)], size, self.options.frames, TRAINING_SEED + n)
            for n, head in enumerate(spread)
        ]

    def _weights(self, method: str) -> Path:
        key = _key([asdict(scan) for scan in self.training_scans()], self.options.training_steps)
        return self.out / "weights" / f"{method}-{key}.safetensors"

    def _trained(self, method: str) -> Path:
        """Trains all the learned methods that are wanted, since they share their sequences."""
        if not self._weights(method).exists():
            from ..baselines.learned import network_input, train

            self._say("Simulating training sequences")
            sequences = []
            for scan in self.training_scans():
                case = self._simulate(scan)
                sequences.append(network_input(case))
                shutil.rmtree(case.folder)
            for name in LEARNED_METHODS:
                if name in self.options.methods and not self._weights(name).exists():
                    self._say(f"Training {name} for {self.options.training_steps} steps")
                    train(name, sequences, self.options.training_steps, self._weights(name))
        return self._weights(method)


def _estimates(series: dict[str, dict[str, Any]], scan: Scan) -> Record:
    """The mean of each sigma over the three series, and the tag of the first."""
    sigmas = []
    for name, across in TAG_AXIS.items():
        through = SLICE_AXIS[scan.settings.layout][name]
        sigmas.append([series[name]["psf_sigma_mm"][2 - axis] for axis in (across, 3 - across - through, through)])
    names = ("psf_across_mm", "psf_along_mm", "psf_through_mm")
    tag = series["i"]["tags"][0]
    # A tag is the same with its direction and its phase both negated.
    phase_rad = float(np.angle(np.exp(1j * np.sign(tag["direction_lps"][0]) * tag["phase_rad"])))
    found = {"tag_spacing_mm": tag["spacing_mm"], "tag_depth": tag["depth"], "tag_phase_rad": phase_rad}
    return dict(zip(names, np.mean(sigmas, axis=0).tolist(), strict=True)) | found


def _save_slices(case: Case, result: Path, path: Path) -> None:
    """All that the figures need, since the case and the result are too large to keep."""
    last = case.frames - 1
    volumes: dict[str, np.ndarray] = {}
    for name, frame in (("first", 0), ("last", last)):
        truth = case.cine(frame)
        volumes |= {f"input_{name}": case.scan("i", frame), f"true_{name}": truth}
        if (result / "cine").is_dir():
            cine = case.read(result / f"cine/frame_{frame:02}.nrrd")
            volumes[name] = cine * fitted_gain(truth, cine)
    if (result / "motion").is_dir():
        truth, motion = case.motion(last), case.read_motion(result / f"motion/to_reference_{last:02}.nrrd")
        tissue = scored_tissue(case, last, truth)
        fields = {"true_motion": truth, "motion": motion, "error": motion - truth}
        volumes |= {name: np.where(tissue, np.linalg.norm(field, axis=-1), np.nan) for name, field in fields.items()}
    slices: dict[str, Any] = {name: axial(volume) for name, volume in volumes.items()}
    np.savez_compressed(path, **slices)

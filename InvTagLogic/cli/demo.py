"""`invtag demo`: tag the shipped head, reconstruct it, and compare the result with the truth; or do so for a heart."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from ..core.errors import InputError
from ..evaluation.own_folder import take_folder
from ..evaluation.simulator.clinical.settings import ProtocolSettings
from ..evaluation.simulator.settings import CaseSettings
from . import cardiac, export, reconstruct

DEMO_CASE = CaseSettings(size=(184, 216, 160), noise=0.01, seed=1)
PICTURE = "demo.png"
HEART_CASE = ProtocolSettings.of("exam", seed=1, view_mm=200.0)
HEART_TABLE, HEART_MOVIE = "heart.csv", "heart.gif"
_HEART_LINES = {
    "gcs_percent": "GCS (%)",
    "gls_percent": "GLS (%)",
    "grs_percent": "GRS (%)",
    "twist_deg": "Twist (degrees)",
}
_SCORE_LINES = {
    "psnr_first": "PSNR, first frame: {:.1f} dB",
    "psnr_last": "PSNR, last frame: {:.1f} dB",
    "ssim_first": "SSIM, first frame: {:.3f}",
    "ssim_last": "SSIM, last frame: {:.3f}",
    "true_motion_mean": "True motion, mean: {:.2f} mm",
    "epe": "Motion error, mean: {:.2f} mm",
    "epe95": "Motion error, 95th percentile: {:.2f} mm",
    "folded_percent": "Folded voxels: {:.3f}%",
    "psf_error_mm": "Blur error, worst sigma: {:.2f} mm",
    "tag_spacing_error_percent": "Tag spacing error: {:.3f}%",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("invtag-demo"), metavar="DIR", help="default: invtag-demo")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier demo in DIR")
    parser.add_argument("--heart", action="store_true", help="take a simulated exam of a heart to its report")


def run(args: argparse.Namespace) -> int:
    from ..evaluation.metrics import evaluate
    from ..evaluation.pictures import save_comparison
    from ..evaluation.simulator.case import simulate_case
    from ..evaluation.truth import Case
    from ..io.exam_layout import is_exam

    out, result = args.out.absolute(), args.out.absolute() / "result"
    take_folder(out, "demo")
    if is_exam(result) != args.heart and result.exists():
        raise InputError(f"{args.out} holds the other demo. Choose another folder with --out.")
    if any((out / name).exists() for name in (PICTURE, HEART_TABLE)) and not args.overwrite:
        raise InputError(f"{args.out} already holds a demo. Choose another folder with --out, or add --overwrite.")
    if args.heart:
        return _heart_demo(out, result)
    print(f"Tagging the Colin27 head: three blurred, noisy series of {DEMO_CASE.frames} frames", file=sys.stderr)
    tagged = simulate_case(out, DEMO_CASE, overwrite=True)
    if status := _command(reconstruct, tagged, result):
        return status
    _print_scores(evaluate(out, result))
    save_comparison(Case(out), result, out / PICTURE)
    print(f"Input, result and truth are pictured in {args.out / PICTURE}")
    return 0


def _heart_demo(out: Path, result: Path) -> int:
    from ..evaluation.simulator.clinical.case import simulate_protocol

    print(f"Scanning a simulated heart: {len(HEART_CASE.planes)} planes of {HEART_CASE.frames} frames", file=sys.stderr)
    tagged = simulate_protocol(out, HEART_CASE, overwrite=True)
    if status := (
        _command(reconstruct, tagged, result)
        or _command(cardiac, result, out / HEART_TABLE)
        or _command(export, result, out / HEART_MOVIE)
    ):
        return status
    found, true = (json.loads((out / name).read_bytes()) for name in ("heart.json", "truth/parameters.json"))
    print(f"{'':16}{'found':>8}{'true':>8}")
    for name, label in _HEART_LINES.items():
        if found[name] is not None and true[name] is not None:
            print(f"{label:16}{found[name]:8.1f}{true[name]:8.1f}")
    print(f"Open {result / 'report.html'}")
    return 0


def _command(command: ModuleType, source: Path, out: Path) -> int:
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(source), "--out", str(out), "--overwrite"]))


def _print_scores(scores: dict[str, Any]) -> None:
    for name, line in _SCORE_LINES.items():
        if name in scores:
            label, value = line.format(scores[name]).split(": ")
            print(f"{label:32}{value}")

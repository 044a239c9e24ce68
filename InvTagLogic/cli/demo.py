"""`invtag demo`: tag the shipped head, reconstruct it, and compare the result with the truth."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..evaluation.own_folder import take_folder
from ..evaluation.simulator.settings import CaseSettings
from . import reconstruct

DEMO_CASE = CaseSettings(size=(184, 216, 160), noise=0.01, seed=1)
PICTURE = "demo.png"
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


def run(args: argparse.Namespace) -> int:
    from ..evaluation.metrics import evaluate
    from ..evaluation.pictures import save_comparison
    from ..evaluation.simulator.case import simulate_case
    from ..evaluation.truth import Case

    out, result = args.out.absolute(), args.out.absolute() / "result"
    take_folder(out, "demo")
    if (out / PICTURE).exists() and not args.overwrite:
        raise InputError(f"{args.out} already holds a demo. Choose another folder with --out, or add --overwrite.")
    print(f"Tagging the Colin27 head: three blurred, noisy series of {DEMO_CASE.frames} frames", file=sys.stderr)
    tagged = simulate_case(out, DEMO_CASE, overwrite=True)
    parser = argparse.ArgumentParser()
    reconstruct.add_arguments(parser)
    if status := reconstruct.run(parser.parse_args([str(tagged), "--out", str(result), "--overwrite"])):
        return status
    _print_scores(evaluate(out, result))
    save_comparison(Case(out), result, out / PICTURE)
    print(f"Input, result and truth are pictured in {args.out / PICTURE}")
    return 0


def _print_scores(scores: dict[str, Any]) -> None:
    for name, line in _SCORE_LINES.items():
        if name in scores:
            label, value = line.format(scores[name]).split(": ")
            print(f"{label:32}{value}")

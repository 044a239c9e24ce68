"""`invtag inspect`: what was found, and the time and memory a run would take."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from .options import add_inputs, add_preset, study_from
from .progress_output import duration_text

if TYPE_CHECKING:
    from ..core.study import Series, Study

_MOST_LISTED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_preset(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    facts = _facts(study_from(args), args.preset)
    print(json.dumps(facts, indent=1) if args.json else _text(facts))
    return 0


def _facts(study: Study, preset: str) -> dict[str, Any]:
    from ..solver.cost import estimate_cost

    cost = estimate_cost(study, preset)
    return {
        "frames": study.frame_count,
        "frame_times_ms": study.frame_times_ms,
        "series": [_series_facts(series) for series in study.series],
        "left_out": study.left_out,
        "other_files": [str(file) for file in study.other_files],
        "warnings": study.warnings,
        "estimate": {"preset": preset, "seconds": round(cost.seconds, 1), "memory_gb": round(cost.memory_gb, 2)},
    }


def _series_facts(series: Series) -> dict[str, Any]:
    grid = series.grid
    return {
        "name": series.name,
        "files": [str(file) for file in series.files],
        "shape": grid.shape,
        "spacing_mm": grid.spacing_mm.round(6).tolist(),
        "origin_lps_mm": grid.origin_mm.round(6).tolist(),
        "axes_lps": grid.axes.T.round(6).tolist(),
        "slice_thickness_mm": series.slice_thickness_mm,
        "tag_spacing_hint_mm": series.tag_spacing_hint_mm,
    }


def _text(facts: dict[str, Any]) -> str:
    times, estimate = facts["frame_times_ms"], facts["estimate"]
    when = f"from {times[0]:g} to {times[-1]:g} ms" if times else "with no times given"
    lines = [f"{len(facts['series'])} series of {facts['frames']} frames, {when}"]
    for series in facts["series"]:
        lines += ["", *_series_text(series)]
    for title, key in (("Left out", "left_out"), ("Not scans", "other_files"), ("Warnings", "warnings")):
        shown = facts[key][:_MOST_LISTED] if key == "other_files" else facts[key]
        if shown:
            lines += ["", title, *(f"  {entry}" for entry in shown)]
        if len(shown) < len(facts[key]):
            lines.append(f"  and {len(facts[key]) - len(shown)} more")
    cost = f"about {duration_text(estimate['seconds'])} and {estimate['memory_gb']:.1f} GB of memory"
    return "\n".join([*lines, "", f"A run with --preset {estimate['preset']} would take {cost} on the CPU."])


def _series_text(series: dict[str, Any]) -> list[str]:
    normal = [abs(component) for component in series["axes_lps"][2]]
    plane = ("sagittal", "coronal", "axial")[normal.index(max(normal))]
    size = " x ".join(map(str, series["shape"]))
    spacing = " x ".join(f"{mm:.3g}" for mm in series["spacing_mm"])
    files = series["files"]
    tilt = "" if max(normal) > 0.999 else "oblique "
    lines = [f"Series {series['name']}", f"  {size} voxels of {spacing} mm, {tilt}{plane}"]
    for words, key in (("slice thickness", "slice_thickness_mm"), ("tag spacing", "tag_spacing_hint_mm")):
        if series[key]:
            lines.append(f"  {words} in the header: {series[key]:g} mm")
    if len(files) == 1:
        return [*lines, f"  {files[0]}"]
    return [*lines, f"  {len(files)} files, from {files[0]}", f"  to {files[-1]}"]

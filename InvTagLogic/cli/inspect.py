"""`invtag inspect`: what was found, and the time and memory a run would take."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from .options import add_inputs, add_preset, chosen_planes, exam_from, region_from, study_from
from .progress_output import duration_text

if TYPE_CHECKING:
    from ..core.exam import Exam
    from ..core.study import Series, Study

_MOST_LISTED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_preset(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    exam = exam_from(args)
    if exam is not None and len(exam.planes) > 1:
        facts, text = _exam_facts(exam, args), _exam_text
    else:
        facts, text = _facts(study_from(args, exam), args.preset), _text
    print(json.dumps(facts | _found(exam), indent=1) if args.json else text(facts))
    return 0


def _exam_facts(exam: Exam, args: argparse.Namespace) -> dict[str, Any]:
    from ..core.region import cropped, reaches

    planes, region = chosen_planes(args, exam), region_from(args)
    studies = {plane: plane.study for plane in planes if plane.study}
    if region is not None:
        studies = {plane: cropped(study, region) for plane, study in studies.items() if reaches(study, region)}
    return {
        "planes": [{"name": p.name, "view": p.view, **_facts(study, args.preset)} for p, study in studies.items()],
        "refused_planes": [{"name": plane.name, "error": plane.error} for plane in planes if plane.error],
        "left_out": exam.left_out,
        "other_files": [str(file) for file in exam.other_files],
        "warnings": exam.warnings,
    }


def _found(exam: Exam | None) -> dict[str, Any]:
    fields = ("key", "number", "description", "shape", "frame_count", "tags", "planes", "reason")
    return {} if exam is None else {"found": [{name: getattr(one, name) for name in fields} for one in exam.series]}


def _exam_text(facts: dict[str, Any]) -> str:
    lines = [f"An exam of {len(facts['planes']) + len(facts['refused_planes'])} planes"]
    for plane in facts["planes"]:
        lines += ["", f"Plane {plane['name']}, {plane['view'].replace('_', ' ')} view: {_headline(plane)}"]
        lines += [f"  {line}" for series in plane["series"] for line in _series_text(series)]
        lines += [f"  Warning: {warning}" for warning in plane["warnings"]]
    estimates = [plane["estimate"] for plane in facts["planes"]]
    if not estimates:
        return "\n".join(lines + _lists(facts))
    seconds, memory_gb = sum(one["seconds"] for one in estimates), max(one["memory_gb"] for one in estimates)
    cost = f"about {duration_text(seconds)} one after the other, and {memory_gb:.1f} GB of memory each"
    return "\n".join([*lines, *_lists(facts), "", f"With --preset {estimates[0]['preset']} they would take {cost}."])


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
    lines, estimate = [_headline(facts)], facts["estimate"]
    for series in facts["series"]:
        lines += ["", *_series_text(series)]
    lines += _lists(facts)
    cost = f"about {duration_text(estimate['seconds'])} and {estimate['memory_gb']:.1f} GB of memory"
    return "\n".join([*lines, "", f"A run with --preset {estimate['preset']} would take {cost} on the CPU."])


def _headline(facts: dict[str, Any]) -> str:
    times = facts["frame_times_ms"]
    when = f"from {times[0]:g} to {times[-1]:g} ms" if times else "with no times given"
    return f"{len(facts['series'])} series of {facts['frames']} frames, {when}"


def _lists(facts: dict[str, Any]) -> list[str]:
    lines = []
    for title, key in (("Left out", "left_out"), ("Not scans", "other_files"), ("Warnings", "warnings")):
        shown = facts[key][:_MOST_LISTED] if key == "other_files" else facts[key]
        if shown:
            lines += ["", title, *(f"  {entry}" for entry in shown)]
        if len(shown) < len(facts[key]):
            lines.append(f"  and {len(facts[key]) - len(shown)} more")
    return lines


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

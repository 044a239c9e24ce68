"""Markdown tables of the records, beside the figures that the paper reports on its own data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .plan import IMAGING, Run
from .runner import Record

NAMES = {
    "lowpass": "LowpassFuse",
    "harp": "HARP demodulation",
    "lkunet": "LKUnet",
    "deeptag": "DeepTag",
    "syn": "SyN",
    "sharp-syn": "DRIMET (sHARP, SyN)",
}
COLUMNS = {
    "psnr_first": ("PSNR, first (dB)", 2),
    "ssim_first": ("SSIM, first", 3),
    "psnr_last": ("PSNR, last (dB)", 2),
    "ssim_last": ("SSIM, last", 3),
    "epe": ("EPE (mm)", 3),
    "epe95": ("EPE, 95th (mm)", 3),
    "folded_percent": ("Folded (%)", 3),
    "strain_error": ("Strain error", 3),
    "psf_across_mm": ("σ across (mm)", 2),
    "psf_along_mm": ("σ along (mm)", 2),
    "psf_through_mm": ("σ through (mm)", 2),
    "psf_error_mm": ("Worst σ error (mm)", 2),
    "tag_spacing_mm": ("Tag spacing (mm)", 3),
    "tag_depth": ("Tag depth", 2),
    "tag_phase_rad": ("Tag phase (rad)", 2),
    "seconds": ("Time (s)", 0),
    "time_ratio": ("Time / DRIMET's", 3),
    "peak_memory_gb": ("Peak memory (GB)", 2),
}
SIGMAS = ("psf_across_mm", "psf_along_mm", "psf_through_mm")
_QUALITY = ("psnr_first", "ssim_first", "epe", "epe95")


def method_name(run: Run) -> str:
    return NAMES.get(run.method, run.method)


def variant_name(run: Run) -> str:
    return f"{method_name(run)}, {run.variant}" if run.variant else method_name(run)


def _imaging_name(run: Run) -> str:
    sigmas, noise = IMAGING[run.scan.imaging]
    return f"{method_name(run)}, ({', '.join(f'{sigma:g}' for sigma in sigmas)}){' with noise' if noise else ''}"


@dataclass(frozen=True)
class Layout:
    title: str
    heading: str
    row_name: Callable[[Run], str]
    columns: tuple[str, ...]
    published_heading: str = ""
    published: dict[str, str] = field(default_factory=dict)


LAYOUTS = {
    "smoothness": Layout("Smoothness of SyN, on separate cases", "Method, variance", variant_name, ("epe", "epe95")),
    "cine": Layout(
        "Cine quality",
        "Method",
        method_name,
        ("psnr_first", "ssim_first", "psnr_last", "ssim_last"),
        "the same four",
        {
            "LowpassFuse": "26.43, 0.62, 26.68, 0.66",
            "HARP demodulation": "24.28, 0.52, 23.93, 0.54",
            "paper": "28.38, 0.83, 28.41, 0.84",
        },
    ),
    "imaging": Layout(
        "Blur and noise",
        "Method, blur",
        _imaging_name,
        _QUALITY,
        "PSNR, SSIM",
        {
            "paper, (1, 1, 1)": "29.15, 0.85",
            "paper, (0.4, 0.4, 4)": "28.21, 0.82",
            "paper, (0.4, 1, 3)": "28.78, 0.84",
            "paper, (0.4, 1, 3) with noise": "27.30, 0.79",
        },
    ),
    "motion": Layout(
        "Motion",
        "Method",
        method_name,
        ("epe", "epe95", "folded_percent", "strain_error"),
        "EPE, 95th, folded",
        {
            "LKUnet": "1.35, 2.94, 0.043",
            "DeepTag": "1.27, 2.97, 0.060",
            "SyN": "1.06, 2.41, < 0.001",
            NAMES["sharp-syn"]: "0.79, 1.61, < 0.001",
            "paper": "0.60, 1.31, < 0.001",
        },
    ),
    "psf": Layout("Recovered blur", "Method, true blur", _imaging_name, (*SIGMAS, "psf_error_mm")),
    "ablation": Layout(
        "Ablations",
        "Method, change",
        variant_name,
        _QUALITY,
        "the same four",
        {
            "paper, no PSF": "27.27, 0.69, 0.62, 1.41",
            "paper, no fading": "28.21, 0.80, 0.71, 1.56",
            "paper, joint Adam": "22.05, 0.46, 1.57, 2.73",
            "paper, complete": "28.40, 0.83, 0.60, 1.31",
        },
    ),
    "rho": Layout("Weight of the data against the prior", "Method, ρ*", variant_name, _QUALITY),
    "stability": Layout(
        "Stability over seeds",
        "Method",
        method_name,
        (*SIGMAS, "tag_spacing_mm", "tag_depth", "tag_phase_rad", "psnr_first", "ssim_first", "epe"),
        "σ, PSNR, EPE",
        {"paper": "0.42 ± 0.03, 1.03 ± 0.06, 2.95 ± 0.12, 28.14 ± 0.11, 0.63 ± 0.03"},
    ),
    "speed": Layout(
        "Time and memory of whole processes",
        "Method",
        method_name,
        ("seconds", "time_ratio", "peak_memory_gb", "psnr_first", "ssim_first", "epe"),
        "time, memory",
        {"paper": "1.2 h a frame, 38 GB, on an A40"},
    ),
}


def markdown(table: str, records: list[tuple[Run, Record | None]], notes: list[str]) -> str:
    """A run that failed has None for a record."""
    layout = LAYOUTS[table]
    peer_seconds = next((r["seconds"] for run, r in records if r and run.timed and run.method == "sharp-syn"), None)
    groups: dict[str, list[Record | None]] = {}
    for run, record in records:
        ratio = {"time_ratio": record["seconds"] / peer_seconds} if record and peer_seconds else {}
        groups.setdefault(layout.row_name(run), []).append(record and record | ratio)
    header = [layout.heading, "Runs", *(COLUMNS[column][0] for column in layout.columns)]
    header += [f"Published: {layout.published_heading}"] if layout.published else []
    rows = [header, ["---"] * len(header)]
    for name, group in groups.items():
        finished = [record for record in group if record]
        count = str(len(group)) if len(finished) == len(group) else f"{len(finished)} of {len(group)}"
        published = [layout.published.get(name, "")] if layout.published else []
        rows.append([name, count, *(_cell(finished, column) for column in layout.columns), *published])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([f"## {layout.title}", "", *lines, "", " ".join(notes), ""])


def _cell(records: list[Record], column: str) -> str:
    values, digits = [record[column] for record in records if column in record], COLUMNS[column][1]
    if len(values) < 2:
        return f"{values[0]:.{digits}f}" if values else ""
    if column == "tag_phase_rad":
        values = np.unwrap(values).tolist()
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"

"""Write the page, and add sections to a saved one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.study import Study
from ..regions import DISPLACEMENT, RegionRow
from ..strain import MEASURES
from ..strain_maps import StrainMaps
from . import charts
from .images import data_uri
from .pictures import Pictures
from .templating import render, replace_section

if TYPE_CHECKING:
    from ..cardiac.strain import CardiacStrain

REPORT = "report.html"
MOST_REGION_CURVES = 16


def render_report(strain: StrainMaps, study: Study | None) -> str:
    """Without the study, the page shows no tagged scans."""
    info = strain.result.info
    times_ms, measures = info.get("frame_times_ms"), info["strain"]["measures"]
    checks = info.get("quality", {}).get("frames", [])
    names = [f"{n + 1}: {series['name']}" for n, series in enumerate(info["series"])]
    motion_charts = [
        charts.over_time(_titled(m["label"], m["unit"]), times_ms, {"mean": m["mean"], "95th percentile": m["p95"]})
        for name, m in measures.items()
        if name != "mid_principal"
    ]
    rigid = {
        "rotation (°)": [frame["rotation_deg"] for frame in info["strain"]["rigid"]],
        "translation (mm)": [frame["translation_mm"] for frame in info["strain"]["rigid"]],
    }
    fading = {name: [f["contrast"] for f in s["fading"]] for name, s in zip(names, info["series"], strict=True)}
    residual = {name: [c["series"][n]["residual_to_noise"] for c in checks] for n, name in enumerate(names)}
    has_residual = any(value is not None for values in residual.values() for value in values)
    return render(
        "page.html",
        info=info,
        names=names,
        checks=checks,
        pictures=Pictures(strain, study),
        first_shown=int(np.argmax(measures["max_principal"]["mean"])),
        frame_count=len(strain.result.to_reference),
        times_ms=times_ms,
        motion_charts=[*motion_charts, charts.over_time("Rigid motion", times_ms, rigid)],
        psf_charts=[_psf_chart(name, series) for name, series in zip(names, info["series"], strict=True)],
        fading_chart=charts.over_time("Tag contrast left", times_ms, fading),
        residual_chart=charts.over_time("Residual over noise", times_ms, residual) if has_residual else None,
        settings=list(_flattened(info.get("settings", {}))),
    )


def add_regions(report: Path | str, rows: Sequence[RegionRow]) -> None:
    """Put the curves of regions in a saved report, in place of any that it has."""
    curves: dict[str, dict[str, list[RegionRow]]] = {}
    for row in rows:
        curves.setdefault(row.measure, {}).setdefault(row.region, []).append(row)
    labels = {name: _titled(m.label, m.unit) for name, m in (MEASURES | {"displacement": DISPLACEMENT}).items()}
    if "mid_principal" not in curves:
        labels["volume_change"] = "Area change"
    strain = curves["max_principal"]
    charted = sorted(strain, key=lambda region: -strain[region][0].volume_ml)[:MOST_REGION_CURVES]
    charted = [region for region in strain if region in charted]
    times_ms = _times_ms(strain[charted[0]])
    plotted = [("max_principal", "mean"), ("max_principal", "p95")]
    plotted += [(name, "mean") for name in ("min_principal", "max_shear", "volume_change", "nonrigid_displacement")]
    region_charts = [
        charts.over_time(
            f"{labels[name]}, {'95th percentile' if figure == 'p95' else figure}",
            times_ms,
            {region: [getattr(row, figure) for row in curves[name][region]] for region in charted},
        )
        for name, figure in plotted
    ]
    peaks = [(frames[0], max(frames, key=lambda row: np.nan_to_num(row.mean, nan=-1))) for frames in strain.values()]
    replace_section(Path(report), "regions", render("regions.html", charts=region_charts, peaks=peaks))


def add_cardiac(report: Path | str, strain: CardiacStrain) -> None:
    """Put cardiac strain in a saved report, in place of any that it has."""
    from ..cardiac.bullseye import bullseye_png
    from ..cardiac.strain import CARDIAC_MEASURES

    segments = {row.segment: [r for r in strain.rows if r.aha == row.aha] for row in strain.rows if row.frame == 0}
    times_ms, measures = _times_ms(segments["global"]), ("circumferential", "radial", "rotation_deg")
    section = render(
        "cardiac.html",
        strain=strain,
        bullseyes={CARDIAC_MEASURES[name]: data_uri(bullseye_png(strain, name), "png") for name in measures},
        charts=[
            charts.over_time(
                CARDIAC_MEASURES[name],
                times_ms,
                {segment: [getattr(row, name) for row in rows] for segment, rows in segments.items()},
            )
            for name in measures
        ],
    )
    replace_section(Path(report), "cardiac", section)


def _psf_chart(name: str, series: dict[str, Any]) -> charts.Chart:
    sigmas = np.maximum(series["psf_sigma_mm"], 0.02)
    offsets_mm = np.linspace(-1, 1, 121) * max(4, np.ceil(3 * sigmas.max()))
    curves = {
        f"axis {axis + 1}: σ {sigma:.2f} mm": np.exp(-((offsets_mm / sigma) ** 2) / 2).tolist()
        for axis, sigma in enumerate(sigmas)
    }
    return charts.chart(f"Point spread of {name}", "offset (mm)", offsets_mm.tolist(), curves)


def _times_ms(rows: Sequence[Any]) -> list[float] | None:
    return None if rows[0].time_ms is None else [row.time_ms for row in rows]


def _titled(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", "–" if value is None else value

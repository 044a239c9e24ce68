"""What a run estimated and what it warns of, as rich text for the panel."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Any

from slicer.i18n import tr as _

_VERDICT_COLOURS = {"good": "#2e8b3d", "doubtful": "#c77700", "bad": "#d62f2f"}


def verdictHtml(info: dict[str, Any], frame: int) -> str:
    """The verdict on one frame with its reasons, or nothing if the result was not checked."""
    checked = info.get("quality", {}).get("frames", [])
    if not 0 <= frame < len(checked):
        return ""
    verdict, reasons = checked[frame]["verdict"], "; ".join(checked[frame].get("reasons", ()))
    coloured = _verdictWord(verdict)
    return f"{coloured} ({escape(reasons)})" if reasons else coloured


def summaryHtml(info: dict[str, Any]) -> str:
    notes = list(info["warnings"])
    if info.get("strain", {}).get("in_plane") and not any("through" in n.lower() and "plane" in n for n in notes):
        notes.append(_("Motion through the plane of the slices was not measured."))
    heading = _("Warning:")
    paragraphs = [f"<b>{heading}</b> {escape(note)}" for note in notes] or [_("No warnings.")]
    estimates = [
        [
            str(number),
            " × ".join(f"{sigma:.2f}" for sigma in series["psf_sigma_mm"]),
            ", ".join(f"{tag['spacing_mm']:.2f}" for tag in series["tags"]),
        ]
        for number, series in enumerate(info["series"], 1)
    ]
    times = info.get("frame_times_ms")
    frames = [
        [
            f"{frame} ({times[frame]:g} ms)" if times else str(frame),
            ", ".join(f"{series['fading'][frame]['contrast']:.0%}" for series in info["series"]),
            verdictHtml(info, frame),
        ]
        for frame in range(info["frames"])
    ]
    return (
        "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)
        + _table([_("Series"), _("Blur (PSF sigma, mm)"), _("Tag spacing (mm)")], estimates)
        + _table([_("Frame"), _("Tag contrast left"), _("Check")], frames)
    )


def heartHtml(heart: dict[str, Any]) -> str:
    """`heart` is the contents of heart.json. What no plane shows is left out."""
    named = [
        (_("Circumferential (GCS)"), "gcs_percent", "%"),
        (_("Longitudinal (GLS)"), "gls_percent", "%"),
        (_("Radial (GRS)"), "grs_percent", "%"),
        (_("Twist"), "twist_deg", "°"),
        (_("Torsion"), "torsion_deg_per_cm", "°/cm"),
    ]
    rows = [[name, f"<b>{heart[key]:.1f}{unit}</b>"] for name, key, unit in named if heart.get(key) is not None]
    if verdict := heart.get("verdict"):
        rows.append([_("Check"), _verdictWord(verdict)])
    return _table([_("Peak global strain and rotation"), ""], rows)


def _verdictWord(verdict: str) -> str:
    word = {"good": _("good"), "doubtful": _("doubtful"), "bad": _("bad")}.get(verdict, verdict)
    return f'<b style="color: {_VERDICT_COLOURS.get(verdict, "grey")}">{escape(word)}</b>'


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    head = "".join(f'<th align="left">{heading}&nbsp;&nbsp;</th>' for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<p><table width="100%" cellspacing="0" cellpadding="1"><tr>{head}</tr>{body}</table></p>'

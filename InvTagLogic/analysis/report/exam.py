"""The report of an exam: the heart first, and then what was made of each series."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from urllib.parse import quote

from ...core.errors import InputError
from ...io.atomic import write_text
from ...io.exam_layout import read_exam
from ..cardiac.folder import measure_heart
from ..cardiac.numbers import Heart
from ..cardiac.planes import open_planes
from .heart import heart_values
from .page import REPORT
from .templating import render

NO_HEART = "No left ventricle was found in these scans, so there are no cardiac numbers."
NOT_MEASURED = "The heart could not be measured."


def write_exam_report(folder: Path | str) -> dict[str, float | None]:
    """Write the exam's report.html, and return its global numbers."""
    folder = Path(folder)
    try:
        heart, headline = measure_heart(folder), NO_HEART
    except InputError as error:  # a wall that the user spoiled must not fail the run that made the planes
        reason = str(error)
        for prefix in (folder.absolute(), folder):
            reason = reason.replace(f"{prefix}: ", "").replace(str(prefix / "_")[:-1], "") if prefix.name else reason
        heart, headline = Heart(open_planes(folder), [], [reason]), NOT_MEASURED
    write_text(render_exam_report(folder, heart, without_numbers=headline), folder / REPORT)
    return heart.global_numbers


def render_exam_report(folder: Path, heart: Heart, with_links: bool = True, without_numbers: str = NO_HEART) -> str:
    """`with_links` to the planes' own reports, which hold only while the page lies in `folder`."""
    exam, measured = read_exam(folder), {plane.name: plane for plane in heart.planes}
    described = {plane["name"]: plane for plane in heart.document()["planes"]}
    rows = []
    for record in exam.planes:
        info = measured[record.name].result.info if record.name in measured else {}
        verdicts = Counter(frame["verdict"] for frame in info.get("quality", {}).get("frames", []))
        rows.append(
            {
                "record": record,
                "link": quote(f"{record.folder}/{REPORT}") if info and with_links else None,
                "heart": described.get(record.name, {}),
                "tag_mm": next((tag["spacing_mm"] for one in info.get("series", []) for tag in one["tags"]), None),
                "verdicts": ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()),
                "warnings": info.get("warnings", []),
            }
        )
    # A warning that every slice draws is given once.
    warned: dict[str, list[str]] = {}
    for row in rows:
        for warning in row["warnings"]:
            warned.setdefault(warning, []).append(row["record"].name)
    reasons: dict[str, list[str]] = {}
    for one in exam.left_out:
        reasons.setdefault(one.get("reason", ""), []).append(one.get("series", ""))
    return render(
        "exam.html",
        **(heart_values(heart) if heart.sections else {"heart": None}),
        alone=True,
        no_heart=[without_numbers, *heart.warnings],
        exam=exam,
        planes=rows,
        warned=warned,
        left_out=reasons,
        version=next((plane.result.info.get("version") for plane in heart.planes), None),
    )

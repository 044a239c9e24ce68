"""Fill a template, and put a section into a saved page."""

from __future__ import annotations

from pathlib import Path, PurePath
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...core.errors import InputError
from ...io.atomic import write_text
from . import charts


def replace_section(report: Path, name: str, section: str) -> None:
    start, end = f"<!--{name}-->", f"<!--/{name}-->"
    try:
        before, _, rest = report.read_bytes().decode("utf-8", "replace").partition(start)
        _, found, after = rest.partition(end)
        if not found:
            raise InputError(f"{report} is not a report of InvTag. Write it again with `invtag report`.")
        write_text(before + start + section + end + after, report)
    except OSError as error:
        raise InputError(f"{report} cannot be updated ({error.strerror}). Check the file and its folder.") from error


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        optimized=False,  # each template is filled once, so compiling it is most of the cost
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_without_folder,
    )
    environment.filters["figure"] = _figure
    environment.globals["box"] = charts.LEFT, charts.RIGHT, charts.TOP, charts.BOTTOM
    # As ASCII, the page survives any encoding, and a file name that is not valid Unicode.
    return environment.get_template(template).render(values).encode("ascii", "xmlcharrefreplace").decode()


def _without_folder(value: object) -> object:
    """People share reports, and a path can name a patient."""
    return value.name if isinstance(value, PurePath) else value


def _figure(value: object, digits: int = 2) -> str:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        return "–"
    return f"{value:z.{digits}f}".replace("-", "−")

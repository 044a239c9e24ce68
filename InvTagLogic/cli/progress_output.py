"""Show a run's progress as a bar, as JSON lines, or not at all."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.progress import Progress

if TYPE_CHECKING:
    from tqdm import tqdm

STYLES = ("bar", "json", "none")
_MOST_LEFT_OUT = 8


def write_event(event: str, **fields: Any) -> None:
    print(json.dumps({"event": event, **fields}), flush=True)


class TimeLeft:
    """Extrapolates the pace so far. Stages that are restored or end at once say nothing of it, and are left out."""

    _FASTEST_SHARE_PER_SECOND = 1.0

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._last: tuple[float, float] | None = None
        self._seconds = self._share = 0.0

    def update(self, fraction: float, restored: bool = False) -> float | None:
        now = self._clock()
        if self._last is not None and not restored:
            seconds, share = now - self._last[0], fraction - self._last[1]
            self._seconds += seconds
            if share < 0.02 or share <= seconds * self._FASTEST_SHARE_PER_SECOND:
                self._share += share
        self._last = now, fraction
        return (1 - fraction) * self._seconds / self._share if self._share >= 0.03 else None


class ProgressOutput:
    """A progress callback for the terminal. Use it in a `with`, so that the bar ends its line.

    The style "none" still shows warnings and notes; "silent" does not.
    """

    def __init__(self, style: str) -> None:
        self._style = style
        self.shows_frames = style == "json"
        self._time_left = TimeLeft()
        self._bar: tqdm | None = None
        self._stages: dict[str, str] = {}
        self._warned: set[str] = set()

    def __enter__(self) -> ProgressOutput:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close_bar()

    def __call__(self, progress: Progress) -> None:
        self._show(progress)

    def plane_progress(self, plane: str, plane_fraction: float, progress: Progress) -> None:
        """The stage is the plane's, and the fraction the exam's."""
        self._show(progress, plane=plane, plane_fraction=round(plane_fraction, 4))

    def _show(self, progress: Progress, **of_plane: Any) -> None:
        if progress.warning:
            self.warn(progress.warning)
        fraction, plane = float(progress.fraction), of_plane.get("plane", "")
        seconds = self._time_left.update(fraction, progress.restored)
        if self._style == "json":
            left = None if seconds is None else round(seconds, 1)
            facts = {"stage": progress.stage, "fraction": round(fraction, 4), "seconds_left": left}
            write_event("progress", **facts, device=progress.device, **of_plane)
        elif self._style == "bar":
            left_text = "" if seconds is None else f", {duration_text(seconds)} left"
            text = f"{plane}{': ' * bool(plane)}{progress.stage} ({progress.device}{left_text})"
            if sys.stderr.isatty():
                self._draw_bar(fraction, text)
            elif progress.stage != self._stages.get(plane):  # a log file gets one line per stage
                print(f"{fraction:4.0%} {text}", file=sys.stderr, flush=True)
        self._stages[plane] = progress.stage

    def event(self, event: str, **fields: Any) -> None:
        if self._style == "json":
            write_event(event, **fields)

    def warn(self, message: str, **of_plane: str) -> None:
        text = ": ".join([*of_plane.values(), message])
        if text in self._warned:
            return
        self._warned.add(text)
        if self._style == "json":
            write_event("warning", message=message, **of_plane)
        else:
            self.note(f"Warning: {text}")

    def left_out(self, sentences: Sequence[str]) -> None:
        for sentence in sentences[:_MOST_LEFT_OUT]:
            self.note(f"Left out: {sentence}")
        if len(sentences) > _MOST_LEFT_OUT:
            self.note(f"Left out: {len(sentences) - _MOST_LEFT_OUT} more, which `invtag inspect` lists.")

    def frame(self, number: int, file: Path, **of_plane: str) -> None:
        write_event("frame", frame=number, file=str(file), **of_plane)

    def note(self, message: str) -> None:
        if self._style == "silent":
            return
        if self._bar is not None:
            self._bar.clear()
        print(message, file=sys.stderr, flush=True)

    def done(self, out: Path, checks: str) -> None:
        self._close_bar()
        if checks:
            self.note(checks)
        if self._style == "json":
            write_event("done", out=str(out))
        elif self._style == "bar":
            self.note(f"The result is in {out}")

    def _draw_bar(self, fraction: float, text: str) -> None:
        from tqdm import tqdm

        if self._bar is None:
            self._bar = tqdm(total=1, bar_format="{percentage:3.0f}% |{bar:20}| {elapsed} {desc}", dynamic_ncols=True)
        self._bar.n = min(fraction, 1.0)
        self._bar.set_description_str(text)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"

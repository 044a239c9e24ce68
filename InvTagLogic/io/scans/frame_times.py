"""Signs that a cine has lost an image. Without its first, all strain is measured from the wrong moment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

MISSING = "missing"
"""Every warning of a lost image has this word."""
_FEWEST_TIMES = 4


def lost_image_warnings(
    name: str,
    times_ms: Sequence[float | None],
    stated_count: float | None = None,
    counters: Sequence[float | None] = (),
) -> tuple[str, ...]:
    """`stated_count` is what the header promises, and `counters` are the images' own numbers, in order of time."""
    count = len(times_ms)
    if stated_count == count or count == 1:
        return ()
    is_short = stated_count is not None and stated_count > count
    held = f"'{name}' holds {count} of its {stated_count:.0f} images" if is_short else f"'{name}' seems incomplete"
    first_is_lost = list(counters) == list(range(2, count + 2))
    if count >= _FEWEST_TIMES and None not in times_ms:
        times = np.array(times_ms, float)
        steps = np.diff(times)
        usual = float(np.median(steps))
        if steps.max() > 1.7 * usual > 0:
            return (f"{held}: a frame is {MISSING} after {times[steps.argmax()]:g} ms.",)
        first_is_lost |= times[0] > 0.95 * usual if is_short else abs(times[0] - usual) < 0.01 * usual
    if first_is_lost:
        return (f"{held}: the first frame may be {MISSING}, and strain is then measured from a later one.",)
    return (f"{held}, so frames are {MISSING}.",) if is_short else ()

"""The verdicts on the frames, and how they are put into words."""

from __future__ import annotations

from collections.abc import Collection
from itertools import groupby
from typing import Any

VERDICTS = GOOD, DOUBTFUL, BAD = "good", "doubtful", "bad"


def verdict_of(info: dict[str, Any], frame: int) -> str:
    """Empty for a result that was not checked."""
    return info["quality"]["frames"][frame]["verdict"] if "quality" in info else ""


def verdicts_sentence(info: dict[str, Any]) -> str:
    """Such as "Checks: frames 0 to 3 good; frame 4 bad (tags faded)." Empty for a result that was not checked."""
    alike: dict[str, list[int]] = {}
    for frame, check in enumerate(info.get("quality", {}).get("frames", [])):
        reasons = f" ({', '.join(check['reasons'])})" if check["reasons"] else ""
        alike.setdefault(check["verdict"] + reasons, []).append(frame)
    parts = [f"{named_frames(frames)} {verdict}" for verdict, frames in alike.items()]
    return f"Checks: {'; '.join(parts)}." if parts else ""


def named_frames(frames: Collection[int]) -> str:
    """Such as "frame 2" or "frames 1 and 3 to 5"."""
    parts = []
    for _, pairs in groupby(enumerate(sorted(frames)), lambda pair: pair[1] - pair[0]):
        run = [str(frame) for _, frame in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return f"frame{'s' * (len(frames) > 1)} {listed(parts)}"


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

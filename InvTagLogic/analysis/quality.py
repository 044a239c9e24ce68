"""When not to trust a result: a verdict for each frame, and a sentence for each fault."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.misfit import Misfit
from ..core.study import Study
from .confidence import TrackedTissue
from .figures import Fit, fits_of, folded_percent, tracks_mm
from .strain_maps import StrainMaps
from .verdicts import BAD, DOUBTFUL, GOOD, VERDICTS, listed, named_frames

# Each pair holds the limits for "doubtful" and "bad".
UNEXPLAINED_PERCENT = 10.0, 15.0
FIRST_UNEXPLAINED_PERCENT = 7.0, 15.0
UNEXPLAINED_IN_SLICES_PERCENT = 20.0, 35.0
SLIPPED_PERCENT = 2.0, 10.0
LOST_PERCENT = 20.0, 50.0
FOLDED_PERCENT = 0.1, 1.0
TAG_CONTRAST = 0.08, 0.04
TAGS_TO_NOISE = 0.5, 0.25
CONTRAST_RISE, RELATIVE_CONTRAST_RISE = 0.02, 0.05
LEAST_STEP_MM = 0.3


@dataclass(frozen=True)
class Finding:
    frames: dict[int, str]
    """The verdict that it gives to each frame that it touches."""
    reason: str
    sentence: str


def check_quality(
    strain: StrainMaps, study: Study, misfit: Sequence[Sequence[Misfit]]
) -> tuple[dict[str, Any], list[str]]:
    """`quality` for result.json, and the warnings. `misfit` is indexed [frame][series]."""
    result = strain.result
    series = result.info["series"]
    fits = fits_of(strain, study, misfit)
    folded = [folded_percent(strain, frame) for frame in range(len(fits))]
    slipped = [max((fit.slipped_percent for fit in frame if fit), default=0.0) for frame in fits]
    findings = [*_empty(series, fits), *_foreign(series, fits)]
    # Where the first frame cannot be explained, the other checks fire too, and would name wrong causes.
    if not any(finding.frames.get(0) == BAD for finding in findings):
        findings += [
            *_faded(series, fits),
            *_growing_tags(series),
            *_zigzag(tracks_mm(result.from_reference, strain.tissue)),
            *_poorly_fitted(fits, UNEXPLAINED_PERCENT if strain.flat_axis is None else UNEXPLAINED_IN_SLICES_PERCENT),
            *_slipped(slipped),
        ]
    findings += [*_folded(folded), *_at_bounds(series, len(fits))]
    return _judged(findings, series, fits, folded, slipped)


def check_tracks(strain: StrainMaps, tissue: TrackedTissue) -> tuple[dict[str, Any], list[str]]:
    """Likewise for a result that was tracked by the tags' phase. It is judged by its confidence, in tagged tissue
    that moves: blood, air and a still chest say nothing about a heart."""
    series, frames = strain.result.info["series"], range(len(tissue.tracks_mm))
    folded = [folded_percent(strain, frame, strain.result.confidence) for frame in frames]
    slipped = [tissue.slipped_percent(frame) for frame in frames]
    tracks = tissue.tracks_mm[:, tissue.weight >= 0.3 * tissue.weight.max()]
    findings = [
        *_lost([tissue.lost_percent(frame) for frame in frames]),
        *_zigzag(tracks),
        *_slipped(slipped),
        *_folded(folded),
    ]
    return _judged(findings, series, [[None] * len(series) for _ in frames], folded, slipped)


def _judged(
    findings: list[Finding],
    series: list[dict[str, Any]],
    fits: list[list[Fit | None]],
    folded: list[float],
    slipped: list[float],
) -> tuple[dict[str, Any], list[str]]:
    findings = [finding for finding in findings if finding.frames]
    frames = []
    for frame, frame_fits in enumerate(fits):
        own = [finding for finding in findings if frame in finding.frames]
        frames.append(
            {
                "verdict": max((finding.frames[frame] for finding in own), key=VERDICTS.index, default=GOOD),
                "reasons": list(dict.fromkeys(finding.reason for finding in own)),
                "folded_percent": round(folded[frame], 3),
                "slipped_percent": round(slipped[frame], 3),
                "series": [_figures(fit, s["fading"][frame]) for fit, s in zip(frame_fits, series, strict=True)],
            }
        )
    return {"frames": frames}, [finding.sentence for finding in findings]


def _figures(fit: Fit | None, fading: dict[str, float]) -> dict[str, float | None]:
    figures = asdict(fit) if fit else dict.fromkeys(Fit.__dataclass_fields__)
    figures["tag_contrast"] = fading["contrast"]
    return {name: None if value is None else round(float(value), 3) for name, value in figures.items()}


def _empty(series: list[dict[str, Any]], fits: list[list[Fit | None]]) -> Iterator[Finding]:
    for n, one in enumerate(series):
        frames = {frame: BAD for frame, frame_fits in enumerate(fits) if frame_fits[n] is None}
        sentence = f"Series {one['name']} has no signal in {named_frames(frames)}. Check its files and its position."
        yield Finding(frames, "no signal", sentence)


def _foreign(series: list[dict[str, Any]], fits: list[list[Fit | None]]) -> Iterator[Finding]:
    """Nothing has moved in frame 0, so what is unexplained there is not the tracking's fault."""
    unexplained = [fit.unexplained_percent if fit else 0.0 for fit in fits[0]]
    if verdict := _above(max(unexplained), FIRST_UNEXPLAINED_PERCENT):
        remedy = "that all series show the same subject in the same position, and " * (len(series) > 1)
        yield Finding(
            dict.fromkeys(range(len(fits)), verdict),
            "series disagree" if len(series) > 1 else "poor fit",
            f"No one anatomy explains the first frame: {max(unexplained):.0f}% of the signal of series "
            f"{series[int(np.argmax(unexplained))]['name']} is left over. "
            f"Check {remedy}that the fitted tag lines lie on the tags.",
        )


def _faded(series: list[dict[str, Any]], fits: list[list[Fit | None]]) -> Iterator[Finding]:
    frames: dict[int, str] = {}
    names: dict[str, None] = {}
    for frame, frame_fits in enumerate(fits):
        for one, fit in zip(series, frame_fits, strict=True):
            verdicts = [_below(one["fading"][frame]["contrast"], TAG_CONTRAST)]
            if fit and fit.tags_to_noise is not None:
                verdicts.append(_below(fit.tags_to_noise, TAGS_TO_NOISE))
            if any(verdicts):
                frames[frame] = BAD if BAD in (*verdicts, frames.get(frame)) else DOUBTFUL
                names[one["name"]] = None
    yield Finding(
        frames,
        "tags faded",
        f"The tags of series {listed(list(names))} have faded away in {named_frames(frames)}, so the motion there "
        "rests on the anatomy alone. Do not use its strain.",
    )


def _lost(lost: list[float]) -> Iterator[Finding]:
    frames = _over(lost, LOST_PERCENT)
    yield Finding(
        frames,
        "tags lost",
        f"The tags cannot be followed in up to {max(lost):.0f}% of the moving tissue in {named_frames(frames)}: they "
        "have faded, left the slice or moved too fast. Use the strain there only where the confidence map is high.",
    )


def _growing_tags(series: list[dict[str, Any]]) -> Iterator[Finding]:
    contrast = np.array([[fading["contrast"] for fading in one["fading"]] for one in series])
    rises = np.diff(contrast) > CONTRAST_RISE + RELATIVE_CONTRAST_RISE * contrast[:, :-1]
    names = [one["name"] for one, own in zip(series, rises, strict=True) if own.any()]
    frames = {frame + later: BAD for frame in np.flatnonzero(rises.any(0)).tolist() for later in (0, 1)}
    yield Finding(
        frames,
        "out of order",
        f"The tags of series {listed(names)} grow stronger over {named_frames(frames)}, but tags can only fade. "
        "Check the order of the frames.",
    )


def _zigzag(tracks: np.ndarray) -> Iterator[Finding]:
    steps = np.diff(tracks, axis=0).reshape(len(tracks) - 1, tracks[0].size)
    lengths = np.linalg.norm(steps, axis=1)
    turns_back = (steps[1:] * steps[:-1]).sum(1) < -0.7 * lengths[1:] * lengths[:-1]
    turns_back &= np.minimum(lengths[1:], lengths[:-1]) > LEAST_STEP_MM * np.sqrt(tracks.shape[1])
    twice = np.flatnonzero(turns_back[1:] & turns_back[:-1]).tolist()
    frames = {frame + later: DOUBTFUL for frame in twice for later in (1, 2)}
    yield Finding(
        frames,
        "out of order",
        f"The motion runs backwards and then forwards again over {named_frames(frames)}. "
        "Check the order of the frames.",
    )


def _poorly_fitted(fits: list[list[Fit | None]], limits: tuple[float, float]) -> Iterator[Finding]:
    worst = [max((fit.unexplained_percent for fit in frame if fit), default=0.0) for frame in fits]
    frames = _over(worst, limits)
    yield Finding(
        frames,
        "poor fit",
        f"The model leaves up to {max(worst):.0f}% of the signal unexplained in {named_frames(frames)}. "
        "Compare the fitted tag lines with the scans there.",
    )


def _slipped(slipped: list[float]) -> Iterator[Finding]:
    frames = _over([0.0, *slipped[1:]], SLIPPED_PERCENT)
    if not frames:
        return
    # Tissue that is off by a whole period lies on a tag again, so a slip can outlast its signs.
    later = [frame for frame in range(min(frames), len(slipped)) if frame not in frames]
    yield Finding(
        frames | dict.fromkeys(later, DOUBTFUL),
        "tracking slipped",
        f"The tracking has slipped off the tags in up to {max(slipped[1:]):.0f}% of the tissue in "
        f"{named_frames(frames)}{f', and may stay off in {named_frames(later)}' if later else ''}. "
        "Tissue may have moved by over half a tag period between frames: use more frames or wider tags.",
    )


def _folded(folded: list[float]) -> Iterator[Finding]:
    frames = _over(folded, FOLDED_PERCENT)
    yield Finding(
        frames,
        "folds",
        f"The motion folds up to {max(folded):.1f}% of the tissue over itself in {named_frames(frames)}, which tissue "
        "cannot do. Do not use the strain there.",
    )


def _at_bounds(series: list[dict[str, Any]], frame_count: int) -> Iterator[Finding]:
    for one in series:
        if names := one.get("at_bounds"):
            yield Finding(
                dict.fromkeys(range(frame_count), DOUBTFUL),
                "estimate at its bound",
                f"For series {one['name']}, the estimate of {listed(names)} ended at the limit of what is allowed, "
                "so the model may not suit these scans.",
            )


def _above(value: float, limits: tuple[float, float]) -> str | None:
    return None if value <= limits[0] else DOUBTFUL if value <= limits[1] else BAD


def _below(value: float, limits: tuple[float, float]) -> str | None:
    return _above(-value, (-limits[0], -limits[1]))


def _over(values: list[float], limits: tuple[float, float]) -> dict[int, str]:
    return {frame: verdict for frame, value in enumerate(values) if (verdict := _above(value, limits))}

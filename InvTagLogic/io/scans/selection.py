"""Decide which series of one examination are used, and in which planes."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...core.errors import InputError
from ..volumes import volume_stem
from .candidate import Candidate, stacks_of
from .checks import overlaps
from .dicom_series import Acquisition
from .file_names import named_like_a_frame
from .planes import Group, are_parallel, group_by_place, is_planar, lie_together, linked, spans_motion
from .repeats import is_copy, is_same_anatomy, repeats_in
from .scan import Scan

_OVERRULE = "--use overrules that."


@dataclass
class Choice:
    groups: list[Group] = field(default_factory=list)
    left_out: dict[Candidate, str] = field(default_factory=dict)
    """With the reason, which completes a sentence that begins with the series."""
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, one: Candidate, reason: str, warning: str = "") -> None:
        self.left_out[one] = reason
        if warning:
            self.warnings.append(warning)


def choose(parts: list[Candidate]) -> Choice:
    choice, candidates = Choice(), stacks_of(parts)
    if len(candidates) == 1 and len(parts) == 1 and candidates[0].is_sound:
        return Choice([candidates])
    moving = [one for one in candidates if one.frame_count > 1]
    tagged = _tagged(moving)
    groups = group_by_place(tagged)
    for one in (one for one in candidates if one not in tagged):
        if not _completes(one, groups, moving):
            choice.leave_out(one, *_why_not(one, tagged))
    groups = _regrouped([sorted(group, key=candidates.index) for group in groups])
    for group in groups:
        if _falls_into_slices(group, is_alone=len(groups) == 1):
            choice.groups += _planes_of_slices(group, choice, is_alone=len(groups) == 1)
        else:
            choice.groups.append(_without_repeats(group, choice))
    return choice


def _tagged(moving: list[Candidate]) -> list[Candidate]:
    """The pixels decide, and headers speak only where those cannot."""
    if any(one.pattern.tagged for one in moving):
        likely = _likely_beside_tags(moving)
    else:
        likely = [] if any(one.is_forced for one in moving) and not _any_says(moving) else _worth_trying(moving)
    return [one for one in moving if one.is_forced or one.pattern.tagged or one in likely]


def _likely_beside_tags(moving: list[Candidate]) -> list[Candidate]:
    # A protocol's name may speak of tags in every series, and then says nothing.
    headers_tell = not any(one.says_tagged and one.pattern.tagged is False for one in moving)
    unclear = [one for one in moving if one.pattern.tagged is None]
    return [one for one in unclear if (one.says_tagged and headers_tell) or _cannot_be_seen(one, moving)]


def _worth_trying(moving: list[Candidate]) -> list[Candidate]:
    """Where no tags were seen, the solver's finer search has the last word on what may be one study."""
    unclear = [one for one in moving if one.pattern.tagged is None]
    tried = unclear or moving
    if _any_says(tried):
        tried = [one for one in tried if one.says_tagged is not False]
    return tried if unclear or len(group_by_place(tried)) == 1 else []


def _any_says(candidates: list[Candidate]) -> bool:
    return any(one.says_tagged for one in candidates)


def _cannot_be_seen(one: Candidate, moving: list[Candidate]) -> bool:
    """A plane whose files are damaged must fail, not vanish."""
    return one.is_unreadable and (one.says_tagged is not False or not _any_says(moving))


def _completes(one: Candidate, groups: list[Group], moving: list[Candidate]) -> bool:
    """Adds it to a group that lacks a tag direction: to pass it over would lose that direction, or hide the cause."""
    if one.frame_count == 1 and not (one.is_forced or _is_cut_short(one, moving)):
        return False
    # In a stack, tags may run through the slices unseen.
    is_untagged = (one.is_slice and one.pattern.tagged is False) or (one.says_tagged is False and _any_says(moving))
    if is_untagged and not one.is_forced:
        return False
    for group in groups:
        fits = one.frame_count in (1, group[0].frame_count) or one.pattern.tagged is None
        is_open = one.is_forced or not spans_motion(group) or (one.pattern.tagged is None and not one.is_slice)
        if fits and is_open and any(lie_together(one, other) for other in group):
            group.append(one)
            return True
    if one.is_forced:
        groups.append([one])
    return one.is_forced


def _is_cut_short(single: Candidate, moving: list[Candidate]) -> bool:
    """Whether a lone frame is what is left of a series."""
    if single.is_dicom:
        return bool(single.says_tagged) and any(one.shape == single.shape for one in moving)
    numbered = [one for one in moving if isinstance(one.source, Scan) and one.source.frame_numbers]
    stem = volume_stem(single.files[0])
    return bool(single.says_tagged) or any(
        named_like_a_frame(stem, volume_stem(file)) for one in numbered for file in one.files
    )


def _why_not(one: Candidate, tagged: list[Candidate]) -> tuple[str, str]:
    """The reason, and a warning where a user may have expected the series to be used."""
    was_left_out = f"'{one.name}' was left out"
    if one.frame_count == 1:
        if one.says_tagged is None:
            return "has one frame only", f"{one.files[0].name} was left out: it belongs to no series of frames."
        cut_short = _is_cut_short(one, tagged)
        return "has one frame only", f"{was_left_out}: it has one frame, and the rest may be missing." * cut_short
    if one.pattern.tagged is False:
        warning = f"{was_left_out}: its header speaks of tags, but its images show none. {_OVERRULE}"
        return "shows no tags", warning * bool(one.says_tagged and any(one.shape == other.shape for other in tagged))
    if one.says_tagged is False and _any_says(tagged):
        reason = "is not marked as tagged, as the others are"
        return reason, f"{was_left_out}: its header does not speak of tags, as others do."
    return "shows no clear tags", f"{was_left_out}: it shows no clear tags. {_OVERRULE}"


def _regrouped(groups: list[Group]) -> list[Group]:
    """Stacks that cross are one study in 3D if nothing else was scanned. In a larger exam, each is a view."""
    everything = [one for group in groups for one in group]
    if not any(map(spans_motion, groups)) and not all(one.is_slice for one in everything):
        return [everything]  # the checks then say what keeps them from being one study
    is_in_step = len({one.frame_count for one in everything}) == 1
    solid = [group for group in groups if not is_planar(group)]
    if is_in_step and len(solid) == 1 and all(overlaps(solid[0][0].grid, one.grid) for one in everything):
        return [solid[0] + [one for one in everything if one not in solid[0]]]
    regrouped = []
    for group in groups:
        views = linked(group, are_parallel)
        regrouped += views if all(is_planar(view) and spans_motion(view) for view in views) else [group]
    return regrouped


def _falls_into_slices(group: Group, is_alone: bool) -> bool:
    stacks = [one for one in group if not one.is_slice]
    if not (stacks and is_planar(group) and all(one.pattern.tagged and not one.damage for one in stacks)):
        return False
    if len(stacks) < len(group) or not all(one.is_sound for one in stacks):
        return True
    joined = [part for one in stacks if len(one.parts) > 1 for part in one.parts]
    return bool(joined) and (not is_alone or any(part.pattern.tagged is False for part in joined))


def _planes_of_slices(group: Group, choice: Choice, is_alone: bool) -> list[Group]:
    slices = []
    for one in (part for stack in group for part in stack.slices()):
        if one.pattern.tagged is False and not one.is_forced:
            choice.leave_out(one, "shows no tags", f"'{one.name}' was left out: it shows no tags. {_OVERRULE}")
        else:
            slices.append(one)
    planes = [_without_repeats(plane, choice) for plane in group_by_place(slices)]
    if is_alone and all(one.is_sound for one in group) and (stacks := _restacked(planes)):
        return [stacks]
    choice.warnings += [
        f"The slices of '{one.name}' differ in their gaps, places or numbers of frames, so each is a plane of its own."
        for one in group
        if len(one.parts) == 1 and not one.is_slice and not one.is_sound
    ]
    return planes


def _restacked(planes: list[Group]) -> Group:
    """A stack stays one study when a slice of it is replaced, if the slices still fit."""
    stacks = []
    slices = [one for plane in planes for one in plane]
    for alike in linked(slices, lambda a, b: a.pattern.is_like(b.pattern)):
        sources = [one.source for one in alike if isinstance(one.source, Acquisition)]
        if len(sources) != len(planes) or not all(one.first.is_alike(sources[0].first) for one in sources):
            return []
        parts = list(dict.fromkeys(part for one in alike for part in one.parts))
        stacks.append(Candidate(Acquisition([image for one in sources for image in one.slices]), parts))
    return stacks if all(one.is_sound for one in stacks) else []


def _without_repeats(group: Group, choice: Choice) -> Group:
    _refuse_other_anatomy(group)
    for one, kept in repeats_in(group):
        if is_copy(one, kept):
            reason = f"is a copy of '{kept.name}', or another image of the same acquisition"
        elif kept.is_forced or one.provenance > kept.provenance:
            reason = f"shows the same as '{kept.name}', which " + ("was asked for" if kept.is_forced else "is whole")
        else:
            reason = f"was scanned again as '{kept.name}'"
        choice.leave_out(one, reason, f"'{one.name}' was left out: it {reason}. {_OVERRULE}")
    return [one for one in group if one not in choice.left_out]


def _refuse_other_anatomy(group: Group) -> None:
    """Files that have lost their positions all seem to show one plane, whatever and whomever they show."""
    nameless = [one for one in group if one.is_slice and one.pattern.tagged and not any(one.examination)]
    for other in nameless[1:]:
        if not is_same_anatomy(nameless[0], other):
            raise InputError(
                f"{nameless[0].label} and {other.label} lie in one place, but show different anatomy: they have lost "
                "their positions, or are of different patients. Give one of them, or each series with --series."
            )

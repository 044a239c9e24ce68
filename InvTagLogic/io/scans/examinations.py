"""Sort what a folder holds by patient and examination, and choose among the series of each."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ...core.errors import InputError
from ..volumes import readable_suffix, volume_stem
from .candidate import Candidate
from .dicom_header import stated_series_uid
from .dicom_series import find_cines
from .discovery import Findings
from .patients import by_examination, with_study_uids_mended
from .planes import spans_motion
from .scan import UnusableSeries
from .selection import Choice, choose
from .volume_series import volume_series


@dataclass
class Sorted:
    """One examination."""

    keys: dict[Candidate, str]
    """Each series as it was found, with the name by which a user picks it."""
    choice: Choice
    unreadable: dict[Path, InputError] = field(default_factory=dict)
    """Damaged files that no one series could be blamed for."""
    unusable: dict[UnusableSeries, list[Path]] = field(default_factory=dict)

    @property
    def evidence(self) -> int:
        """2 if there are tags, 1 if there is anything to try, or else 0."""
        used = [one for group in self.choice.groups for one in group]
        return bool(used) + any(one.pattern.tagged or (one.says_tagged and one.pattern.tagged is None) for one in used)


def sort_findings(
    found: Findings, paths: list[Path], use: Iterable[object] = (), leave_out: Iterable[object] = ()
) -> list[Sorted]:
    slices, warnings = with_study_uids_mended(found.slices)
    parts = [*map(Candidate, volume_series(found)), *map(Candidate, find_cines(slices))]
    if not parts:
        raise next(iter(found.unreadable.values()), nothing_found(found, paths))
    parts.sort(key=lambda one: found.rank[one.files[0]])
    keys = _keys(parts)
    refused = _named(_pass_over_unreadable(found, _words(leave_out)), keys, found.unusable)
    for one in _named(_words(use), keys, found.unusable, to_use=True):
        if one in refused:
            raise InputError(f"{one.label} is both to be used and to be left out. Choose one.")
        one.is_forced = True
    unreadable = _blame(found.unreadable, parts)
    examinations = []
    for own in by_examination(parts, refused):
        choice = choose([one for one in own if one not in refused])
        choice.left_out |= {one: "was left out on request" for one in own if one in refused}
        choice.warnings += warnings
        theirs = {one.examination for one in own}
        unusable = {series: files for series, files in found.unusable.items() if series.examination in theirs}
        examinations.append(Sorted({one: keys[one] for one in own}, choice, unreadable, unusable))
    return examinations


def only_one(examinations: list[Sorted]) -> Sorted:
    """The one with tags. The series of the others are listed as left out."""
    if len(examinations) == 1:
        return examinations[0]
    most = max(one.evidence for one in examinations)
    chosen, *rivals = (one for one in examinations if one.evidence == most)
    if rivals and most:
        firsts = {examinations.index(one) + 1: one.choice.groups[0][0] for one in (chosen, *rivals)}
        a, b, *_ = (one.examination for one in firsts.values())
        listed = "; ".join(f"{number}: {one.label}" for number, one in list(firsts.items())[:10])
        if a.is_other_patient(b):
            verdict, remedy = "are of different examinations, of different patients", ""
        elif any(a) or any(b):
            verdict, remedy = "are of different examinations", " If they are one study, give each series with --series."
        else:
            verdict = "name no patient, lie in different folders, and seem to be of different examinations"
            remedy = " If they are of one, put them in one folder, or give each series with --series."
        raise InputError(
            f"The scans {verdict} ({listed}). "
            f"Give the folder of one, choose with --examination N, or use `invtag batch` on a folder each.{remedy}"
        )
    others = [part for one in examinations if one is not chosen for part in one.keys]
    chosen.choice.left_out |= dict.fromkeys(others, "is of another patient or examination")
    chosen.choice.warnings.append(f"The scans hold {len(others)} series of another patient or examination: not used.")
    return chosen


def refuse_damage(one: Sorted) -> None:
    """A lone study may have lost a frame or a tag direction with a damaged file, unless that is plainly another's."""
    if len(one.choice.groups) > 1:
        return
    folders = {file.parent for group in one.choice.groups for series in group for file in series.files}
    for file, error in one.unreadable.items():
        is_apart = not readable_suffix(file) and (file.parent not in folders or stated_series_uid(file))
        if not (is_apart and any(map(spans_motion, one.choice.groups))):
            raise error


def nothing_found(found: Findings, paths: list[Path]) -> InputError:
    reasons = sorted(found.passed_over.values(), key=lambda reason: "is not DICOM" in reason)
    remedy = reasons[0] if reasons else "Give a folder of DICOM, NIfTI, NRRD or MetaImage files."
    return InputError(f"No scans were found in {paths[0]}{' and the rest' if len(paths) > 1 else ''}. {remedy}")


def _keys(parts: list[Candidate]) -> dict[Candidate, str]:
    counts, seen, keys = Counter(one.name for one in parts), Counter[str](), {}
    for one in parts:
        seen[one.name] += 1
        keys[one] = one.name if counts[one.name] == 1 else f"{one.name} #{seen[one.name]}"
    return keys


def _words(given: Iterable[object] | int) -> list[str]:
    return list(map(str, [given] if isinstance(given, str | int) else given))


def _pass_over_unreadable(found: Findings, words: list[str]) -> list[str]:
    """A file that cannot be read is left out by its name. Gives the words that name no such file."""
    named = [file for file in found.unreadable if file.name in words]
    found.passed_over |= {file: str(found.unreadable.pop(file)) for file in named}
    return [word for word in words if all(word != file.name for file in named)]


def _named(
    words: list[str], keys: dict[Candidate, str], unusable: Iterable[UnusableSeries], to_use: bool = False
) -> list[Candidate]:
    named = []
    for word in words:
        matches = [one for one, key in keys.items() if key == word and not word.isdigit()] or [
            one for one in keys if word in (one.name, one.description, *map(str, one.numbers))
        ]
        ruled_out = next((one for one in unusable if word in (one.name, one.description, str(one.number))), None)
        if not matches and not ruled_out:
            raise InputError(f"There is no series '{word}'. Give its number or name, as `invtag inspect` lists them.")
        if not matches and ruled_out and to_use:
            raise InputError(f"'{ruled_out.name}' cannot be used: it {ruled_out.reason}. Choose another series.")
        named += matches
    return named


def _blame(unreadable: dict[Path, InputError], parts: list[Candidate]) -> dict[Path, InputError]:
    """Marks the series that a damaged file belongs to, and gives the files whose series is unknown."""
    unknown = {}
    for file, error in unreadable.items():
        beside = [one for one in parts if one.folder == file.parent]
        if readable_suffix(file):
            owners = [one for one in beside if len(one.files) > 1 and _family(one.files[0]) == _family(file)]
        elif uid := stated_series_uid(file):
            owners = [one for one in parts if one.uid == uid]
        else:
            owners = beside if len(beside) == 1 else []
        for owner in owners:
            owner.damage = owner.damage or error
        if not owners:
            unknown[file] = error
    return unknown


def _family(file: Path) -> str:
    return re.sub(r"\d+", "", volume_stem(file))

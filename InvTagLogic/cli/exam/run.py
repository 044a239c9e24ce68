"""The run of an exam: a result for each plane, exam.json and one report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis.verdicts import verdicts_sentence
from ...core.errors import InputError
from ...core.exam import Exam, Plane
from ...core.progress import Progress
from ...core.region import cropped, reaches
from ...io.exam_folder import DIGESTS, REPORT, finished_planes, scans_digest, settings_digest
from ...io.exam_layout import COMPLETE, EXAM_INFO, FAILED, UNFINISHED, ExamRecord, PlaneRecord, is_exam, write_exam
from ...io.output_folder import is_complete
from ...io.privacy import shareable
from ...io.result_layout import read_info
from ...solver.cost import estimate_cost
from ..failures import PlanesFailed
from ..progress_output import ProgressOutput
from . import capacity
from .plane import Event, Task
from .workers import run_tasks

_PLANES_SHARE = 0.95


@dataclass(frozen=True)
class ExamRequest:
    exam: Exam
    planes: Sequence[Plane]
    """Those to reconstruct."""
    region_mm: np.ndarray | None = None
    workers: int | None = None
    cores: int = field(default_factory=capacity.cores)


def reconstruct_exam(
    out: Path, request: ExamRequest, settings: dict[str, Any], device: str, overwrite: bool, output: ProgressOutput
) -> None:
    """Into a folder whose lock is held. Raises PlanesFailed at the very end."""
    exam, region = request.exam, request.region_mm
    asked = [plane for plane in request.planes if region is None or not plane.study or reaches(plane.study, region)]
    if not asked:
        raise InputError("The region lies outside all planes. Move or enlarge it.")
    scans = {name: scans_digest(study) for name, study in exam.studies.items()}
    key = settings_digest(settings | {"region": None if region is None else region.tolist()})
    done = finished_planes(out, scans, {plane.name: key for plane in asked if plane.study}, overwrite)
    tasks = [
        Task(
            plane.name,
            plane.study if region is None else cropped(plane.study, region),
            out / plane.name,
            _plane_settings(settings, plane.name),
            device,
            {DIGESTS: {"scans": scans[plane.name], "settings": key}},
            output.shows_frames,
        )
        for plane in asked
        if plane.study and plane.name not in done
    ]
    is_new = not is_exam(out)
    run = _Run(out, request, asked, done, tasks, output)
    try:
        run_tasks(tasks, request.workers or worker_count(tasks, request.cores), request.cores, run.receive)
    except BaseException as error:
        error.__notes__ = ["The same command resumes the exam."]
        raise
    if len(run.refusals) == len(tasks) > 1 and len(set(run.refusals)) == 1:  # a setting is at fault, not the planes
        if is_new:
            (out / EXAM_INFO).unlink()
        raise InputError(run.refusals[0])
    run.finish(device)


def worker_count(tasks: Sequence[Task], cores: int) -> int:
    needed_gb = max((estimate_cost(task.study, task.settings["preset"]).memory_gb for task in tasks), default=1)
    return max(1, min(cores, int(0.8 * capacity.free_memory_gb() / needed_gb)))


def _plane_settings(settings: dict[str, Any], name: str) -> dict[str, Any]:
    if "start" not in settings:
        return settings
    if not is_complete(start := Path(settings["start"], name)):
        raise InputError(f"{start} holds no result to start from. Give --start an earlier run of the same planes.")
    return settings | {"start": str(start)}


class _Run:
    """Keeps exam.json and the user up to date."""

    def __init__(
        self,
        out: Path,
        request: ExamRequest,
        asked: list[Plane],
        done: set[str],
        tasks: list[Task],
        output: ProgressOutput,
    ) -> None:
        self._out, self._exam, self._output = out, request.exam, output
        self._weights = {task.name: estimate_cost(task.study, task.settings["preset"]).seconds for task in tasks}
        self._fractions = dict.fromkeys(self._weights, 0.0)
        self.refusals: list[str] = []
        self._device: str | None = None
        listed = [plane for plane in self._exam.planes if plane in asked or plane.name in done]
        self._planes = {p.name: PlaneRecord(p.name, p.name, p.view, UNFINISHED, list(p.series_names)) for p in listed}
        reasons = [(one.name, one.reason) for one in self._exam.series if one.reason] + [
            (name, "lies outside the region" if plane in request.planes else "is in a plane that was not asked for")
            for plane in self._exam.planes
            if plane not in listed
            for name in plane.series_names
        ]
        left_out = [{"series": self._shareable(name), "reason": self._shareable(reason)} for name, reason in reasons]
        warnings = list(map(self._shareable, self._exam.warnings))
        self._record = ExamRecord(UNFINISHED, list(self._planes.values()), left_out, warnings)
        for plane in self._record.planes:
            plane.status = COMPLETE if plane.name in done else UNFINISHED
        write_exam(self._record, out)
        if tasks:
            (out / REPORT).unlink(missing_ok=True)

        output.event("planes", names=list(self._planes))
        output.note(f"{len(listed)} plane{'s' * (len(listed) > 1)}: {', '.join(self._planes)}.")
        output.left_out([f"'{name}' {reason}." for name, reason in reasons])
        for warning in self._exam.warnings:
            output.warn(warning)
        for one in listed:
            if one.name not in self._weights:
                self._ended(one.name, one.error, "was finished already")

    def receive(self, task: Task, event: Event) -> None:
        if event["event"] == "progress":
            self._fractions[task.name] = max(self._fractions[task.name], event["fraction"])
            self._device = event["device"]
            share = np.average(list(self._fractions.values()), weights=list(self._weights.values()))
            facts = {"restored": event["restored"], "warning": event["warning"]}
            progress = Progress(event["stage"], _PLANES_SHARE * share, event["device"], **facts)
            self._output.plane_progress(task.name, event["fraction"], progress)
        elif event["event"] == "frame":
            self._output.frame(event["number"], Path(event["file"]), plane=task.name)
        elif event["event"] == "note":
            self._output.note(f"{task.name}: {event['message']}")
        else:
            self._fractions[task.name] = 1.0
            self.refusals += [event["failure"]] if event.get("is_input") else []
            self._ended(task.name, event["failure"], "is done")

    def finish(self, device: str) -> None:
        from ...analysis.report.exam import write_exam_report

        device = self._device or device
        failed = [plane for plane in self._record.planes if plane.status == FAILED]
        self._record.status = FAILED if failed else COMPLETE
        write_exam(self._record, self._out)
        self._output(Progress("Writing the report", _PLANES_SHARE, device))
        write_exam_report(self._out)
        self._output(Progress("Done", 1.0, device))
        if failed:
            causes = " ".join(f"{plane.name}: {plane.message}" for plane in failed)
            whole = f" The others are whole, in {self._out}" if self._record.finished else ""
            raise PlanesFailed(f"{len(failed)} of {len(self._planes)} planes failed. {causes}{whole}")
        self._output.done(self._out, "")

    def _ended(self, name: str, failure: str | None, outcome: str) -> None:
        plane, folder = self._planes[name], self._out / name
        plane.status, plane.message = (FAILED, self._shareable(failure)) if failure else (COMPLETE, "")
        write_exam(self._record, self._out)
        info = {} if failure else read_info(folder) or {}
        for warning in info.get("warnings", []):
            self._output.warn(warning, plane=name)
        self._output.note(f"{name} failed. {failure}" if failure else f"{name} {outcome}. {verdicts_sentence(info)}")
        facts = {"status": plane.status, "out": str(folder.absolute()), "view": plane.view, "message": failure or ""}
        self._output.event("plane", name=name, **facts)

    def _shareable(self, text: str) -> str:
        return shareable(text, self._exam, self._out)

"""What a run says about its device, and how a result outlives the GPU that made it."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from .core.lazy import LazySequence
from .core.progress import Progress, ProgressCallback
from .core.result import Result
from .core.study import Study
from .devices import failure_sentence
from .hardware.failures import is_device_failure
from .solver.cost import step_seconds
from .solver.kinds import expected_kind
from .solver.presets import Preset, planned_steps

LONG_SECONDS = 3600
MEDFORJ_SLOWDOWN = 12
"""Of a step that denoises, against the built-in prior, on a CPU."""
_DENOISING_STEPS = ("paper_anatomy", "refit_anatomy", "uncertainty")


class Listener:
    """Passes progress on, and remembers it, so that a warning can say how much of the run is left."""

    def __init__(self, progress: ProgressCallback | None, study: Study, preset: Preset, is_medforj: bool) -> None:
        self._progress, self._last = progress, Progress("Choosing the device", 0.0, "auto")
        self._steps = [
            (step_seconds(name, preset, study), MEDFORJ_SLOWDOWN if is_medforj and name in _DENOISING_STEPS else 1)
            for name, _ in planned_steps(preset, study.frame_count, expected_kind(study))
        ]

    def __call__(self, progress: Progress) -> None:
        self._last = replace(progress, finished_frame=None)  # that would keep the run, and its memory
        if self._progress:
            self._progress(progress)

    def warn(self, message: str, device: torch.device | str) -> None:
        if self._progress:
            self._progress(replace(self._last, device=str(device), warning=message))
        else:
            logging.getLogger("InvTag").warning(message)

    def before_cpu(self, failure: str = "") -> None:
        sentences = [f"{failure}. The run goes on from its last finished stage, on the CPU."] if failure else []
        if (seconds := self._cpu_seconds_left()) > LONG_SECONDS:
            sentences.append(
                f"On the CPU this will take about {seconds / 3600:.1f} hours with two cores. A run that is stopped "
                "keeps its finished stages in its result folder. A faster preset or a crop takes less."
            )
        if sentences:
            self.warn(" ".join(sentences), "cpu")

    def _cpu_seconds_left(self) -> float:
        done, left = self._last.fraction * sum(seconds for seconds, _ in self._steps), 0.0
        for seconds, slowdown in self._steps:
            done -= seconds
            left += seconds * slowdown if done < -1e-6 else 0  # a step that was begun starts again
        return left


def guard_frames(result: Result, device: torch.device, on_cpu: Callable[[str], Result]) -> None:
    """A result makes its frames and files on the device, when asked. If that fails, they come from `on_cpu(why)`."""
    spare: list[Result] = []
    lock = threading.Lock()  # files are made on several threads

    def made(items: Any, field: str, key: int | str) -> Any:
        if not spare:
            try:
                return items[key]() if field == "extras" else items[key]
            except Exception as error:
                if not is_device_failure(error):
                    raise
                failure = failure_sentence(device, error)
            with lock:
                if not spare:
                    spare.append(on_cpu(failure))
                    result.info["warnings"].append(f"{failure}, so the result was written on the CPU.")
        item = getattr(spare[0], field)[key]
        return item() if field == "extras" else item

    for field, items in list(vars(result).items()):
        if isinstance(items, LazySequence):
            setattr(result, field, LazySequence(len(items), partial(made, items, field)))
    result.extras = {name: partial(made, result.extras, "extras", name) for name in result.extras}

"""Long work as a generator that yields wherever Slicer's event loop should get its turn."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, wait
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import qt
import slicer

from InvTagLogic.core.errors import InputError

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Value = TypeVar("Value")

Steps = Generator[int | None, None, Value]
"""Yields the milliseconds to wait, if any, and returns the work's value."""


class RunError(RuntimeError):
    """The engine ended without doing its job. The message is meant for the user."""


def inThread(function: Callable[..., Value], *arguments: Any) -> Steps[Value]:
    """For files and arrays. `function` must touch neither the scene nor a widget."""
    future: Future[Value] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    yield None
    # Waiting also hands the thread Python's lock, which Slicer keeps while it is idle.
    while wait([future], timeout=0.02).not_done:
        yield None
    return future.result()


def converted(items: Sequence[Item], convert: Callable[[Item], Value]) -> Steps[list[Value]]:
    """Each item of a lazy sequence is made in a thread, and converted in a step of its own."""
    values = []
    for number in range(len(items)):
        values.append(convert((yield from inThread(items.__getitem__, number))))
    return values


def finish(steps: Steps[Value]) -> Value:
    """Take all steps now, as a script wants it."""
    try:
        while True:
            time.sleep((next(steps) or 0) / 1000)
    except StopIteration as end:
        return end.value
    finally:
        steps.close()


class Blocking(Generic[Arguments, Value]):
    """Decorates steps that scripts call too: the call waits for the value, and `steps` is for the panel."""

    def __init__(self, steps: Callable[Arguments, Steps[Value]]) -> None:
        self.steps = steps
        update_wrapper(self, steps)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        return finish(self.steps(*arguments, **keywords))


class Job:
    """Takes steps from the event loop, until they end, it is cancelled, or the scene or Slicer closes.

    `onChanged` is called with the job after each step, and last when it has ended.
    """

    def __init__(self, steps: Steps[Any], onChanged: Callable[[Any], None] | None) -> None:
        self.isRunning = True
        self.wasCancelled = False
        self.failure: Exception | None = None
        self._steps, self._onChanged = steps, onChanged
        self._isInStep = False
        self._sceneObserver = slicer.mrmlScene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, self._onSceneClosing)
        slicer.app.connect("aboutToQuit()", self.cancel)
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._step)
        self._timer.start(0)

    def cancel(self) -> None:
        if self.isRunning:
            self.wasCancelled = True
            self._end()

    def _onSceneClosing(self, *_event: object) -> None:
        self.cancel()

    def _step(self) -> None:
        delayMs, hasEnded, self._isInStep = None, True, True
        try:
            delayMs, hasEnded = next(self._steps), False
        except StopIteration:
            pass
        except Exception as error:
            if not isinstance(error, InputError | RunError):
                logging.exception("InvTag failed")
            self.failure = error
        self._isInStep = False
        if not self.isRunning:  # the step let events through, and one of them cancelled the job
            self._steps.close()
        elif hasEnded:
            self._end()
        else:
            self._timer.start(delayMs or 0)
            self._notify()

    def _end(self) -> None:
        self.isRunning = False
        self._timer.stop()
        slicer.mrmlScene.RemoveObserver(self._sceneObserver)
        slicer.app.disconnect("aboutToQuit()", self.cancel)
        if not self._isInStep:
            self._steps.close()
        self._notify()

    def _notify(self) -> None:
        if self._onChanged:
            self._onChanged(self)

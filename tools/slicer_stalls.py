"""How long the event loop stalls during a run: `python -m tools.slicer_stalls [SCANS]`.

Without a folder of scans, it takes the sample.
"""

import sys
import tempfile
import time
from pathlib import Path

from PySide6 import QtCore

from Testing.InvTagSlicer.harness.application import add_views, load_module, use_folder
from Testing.InvTagSlicer.harness.panel import Panel

PHASES = {"Preparing the scans": "writing the scans", "Loading the result": "loading the result"}


def longest_stalls(panel: Panel) -> dict[str, float]:
    """Seconds, by phase, between the beats of a timer that asks for one every 5 ms."""
    stalls, loop, last = {}, QtCore.QEventLoop(), [time.perf_counter(), "writing the scans"]

    def beat() -> None:
        now = time.perf_counter()
        stalls[last[1]] = max(stalls.get(last[1], 0), now - last[0])
        last[:] = now, PHASES.get(panel.ui.stageLabel.text.partition(" (")[0], "while the worker runs")
        if not panel.logic.isRunning:
            loop.quit()

    timer = QtCore.QTimer(interval=5, timeout=beat)
    panel.control("applyButton").click()
    timer.start()
    loop.exec()
    timer.stop()
    return stalls


def main(scans: str = "") -> None:
    add_views()
    load_module(Path(__file__).parents[1] / "InvTagSlicer")
    with tempfile.TemporaryDirectory() as folder:
        use_folder(folder)
        panel = Panel()
        panel.click("loadFolderButton" if scans else "loadSampleButton", scans)
        stalls = longest_stalls(panel)
        assert panel.logic.result, panel.text("stageLabel")
    for phase, seconds in stalls.items():
        print(f"Longest stall, {phase}: {seconds:.3f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])

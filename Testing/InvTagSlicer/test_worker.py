"""The background process, with scripts in the engine's place that fail as real ones have."""

import os
import signal
from pathlib import Path

import psutil
import pytest
import slicer
from InvTagSlicerLib.Run import RunError

from .harness.application import application
from .harness.panel import settle, wait_until
from .harness.slice_view import layers

STUBBORN = """
signal.signal(signal.SIGTERM, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "120"])
say("progress", stage=f"{os.getppid()} {os.getpid()} {child.pid}", fraction=0.4, seconds_left=200, device="cpu")
time.sleep(120)
"""


def copying(body):
    return f"import shutil; shutil.copytree({str(body.folder)!r}, sys.argv[sys.argv.index('--out') + 1], dirs_exist_ok=True); sys.exit()"  # noqa: E501


@pytest.fixture
def ready(panel, heart):
    panel.logic.setSeries(*heart.add_scans())
    return panel


def start_stubborn(panel, launcher):
    """The launcher, the worker and its child."""
    launcher(STUBBORN)
    panel.click("applyButton")
    wait_until(lambda: "3 min left" in panel.text("stageLabel"))
    return [psutil.Process(int(pid)) for pid in panel.text("stageLabel").split()[:3]]


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    "end",
    [
        lambda panel: panel.click("cancelButton"),
        lambda panel: slicer.mrmlScene.Clear(),
        lambda panel: application.aboutToQuit.emit(),
        lambda panel: panel.widget.cleanup(),
    ],
    ids=["cancel", "scene closed", "Slicer closed", "module unloaded"],
)
def test_the_whole_process_tree_ends_and_leaves_nothing(ready, launcher, end):
    tree = start_stubborn(ready, launcher)
    assert ready.ui.progressBar.value == 40 and "cpu" in ready.text("stageLabel")
    assert not ready.ui.applyButton.enabled and not ready.ui.inputsSection.enabled
    end(ready)
    wait_until(lambda: not any(map(is_alive, tree)), seconds=2)
    settle()
    assert not ready.logic.isRunning and ready.logic.result is None
    assert not ready.ui.cancelButton.enabled and ready.ui.inputsSection.enabled
    assert not list(Path(slicer.app.temporaryPath).glob("InvTag*"))


def test_a_killed_worker_is_noticed_and_explained(ready, launcher):
    _launcher, worker, child = start_stubborn(ready, launcher)
    os.kill(worker.pid, signal.SIGKILL)
    ready.finish()
    assert "stopped unexpectedly" in ready.text("stageLabel") and "memory" in ready.text("stageLabel")
    assert ready.ui.applyButton.enabled
    wait_until(lambda: not is_alive(child), seconds=2)


def test_a_silent_worker_still_shows_a_stage_and_can_be_cancelled(ready, launcher):
    launcher("time.sleep(120)")
    ready.click("applyButton")
    wait_until(lambda: ready.text("stageLabel") == "Starting the engine")
    assert ready.control("progressBar")
    ready.click("cancelButton")
    assert ready.text("stageLabel").startswith("Cancelled")


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("import no_such_package", "could not load a Python package"),
        ("sys.exit(0)", "not a result"),
        (
            "import InvTagLogic.io.loading as l, numpy; l.load_study = lambda *a, **k: numpy.empty(2**60, 'b')",
            "Out of memory",
        ),
    ],
    ids=["broken package", "no result", "out of memory"],
)
def test_a_failure_gets_a_plain_message(ready, launcher, script, words):
    launcher(script)
    ready.click("applyButton")
    ready.finish()
    assert words in ready.text("stageLabel")
    assert "Traceback" not in ready.text("stageLabel")
    assert ready.logic.result is None and ready.ui.applyButton.enabled


def test_output_in_any_encoding_and_in_pieces_reaches_the_log(ready, launcher, heart):
    launcher(
        "os.write(2, 'Gerät nicht bereit\\r\\n'.encode('cp850')); os.write(1, b'[1]\\nno JSON \\xff\\n')\n"
        "os.write(2, b'Gr\\xc3'); time.sleep(0.2); os.write(2, b'\\xb6\\xc3\\x9fe\\n')\n"
        "print('検査', file=sys.stderr)\n"
        "say('warning', message='The GPU ran out of memory, so the CPU took over.')\n" + copying(heart)
    )
    ready.click("applyButton")
    ready.finish()
    for words in ("t nicht bereit", "no JSON", "Größe", "検査", "Warning: The GPU ran out of memory"):
        assert words in ready.text("logText")
    assert ready.logic.result is not None


def test_time_and_memory_are_estimated_before_the_run(ready):
    cost = ready.logic.estimateCost()
    assert cost.seconds > 0
    assert f"{cost.memory_gb:.1f} GB" in ready.text("problemLabel")


def test_frames_are_shown_as_they_finish_and_give_way_to_the_result(ready, launcher, scene, heart, tmp_path):
    launcher(
        f"for n in (1, 2, 7): say('frame', frame=n, file={str(heart.folder)!r} + f'/cine/frame_0{{n}}.nrrd')\n"
        f"while not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.02)\n" + copying(heart)
    )
    ready.click("applyButton")
    wait_until(lambda: scene.GetFirstNodeByName("First look at frame 2"))
    shown = scene.GetNodeByID(layers("Red").GetForegroundVolumeID())
    assert pytest.approx(heart.cine(2), abs=0.01) == slicer.util.arrayFromVolume(shown).T
    (tmp_path / "go").touch()
    ready.finish()
    assert shown.GetScene() is None and ready.logic.result is not None
    assert layers("Green").GetForegroundVolumeID() is None


def test_a_result_in_the_chosen_folder_is_replaced_only_after_asking(ready, launcher, heart):
    launcher("print(*sys.argv); sys.exit(1)")
    ready.type("outputPathEdit", heart.folder)
    ready.user.agrees = False
    ready.click("applyButton")
    assert "already holds a result" in ready.user.questions.pop() and not ready.logic.isRunning
    ready.user.agrees = True
    ready.click("applyButton")
    ready.finish()
    assert "--overwrite" in ready.text("logText")


def test_a_run_starts_from_an_earlier_result(ready, launcher, heart, tmp_path):
    launcher("print(*sys.argv); sys.exit(1)")
    ready.type("startPathEdit", tmp_path / "nothing")
    assert "holds no result to start from" in ready.text("problemLabel") and not ready.ui.applyButton.enabled
    ready.type("startPathEdit", heart.folder)
    ready.click("applyButton")
    ready.finish()
    assert f"--start={heart.folder}" in ready.text("logText")


def test_the_same_scans_and_settings_get_the_same_folder_and_no_others_do(logic, launcher, heart):
    launcher("sys.exit(1)")
    (nodes,) = heart.add_scans()
    logic.setSeries(nodes)

    def folder(**settings):
        run = logic.start(**settings)
        with pytest.raises(RunError):
            run.wait()
        return run.folder

    first = folder()
    assert folder(device="cpu") == first != folder(seed=1)
    slicer.util.arrayFromVolume(nodes[2])[0, 5, 5] += 1
    assert folder() != first


def test_the_logic_runs_from_the_console_blocking_or_not(logic, launcher, heart):
    launcher(copying(heart))
    logic.setSeries(*heart.add_scans())
    news = []
    run = logic.start(onChanged=lambda run: news.append(run.isRunning))
    assert run.isRunning
    with pytest.raises(ValueError, match="is running"):
        logic.start()
    wait_until(lambda: not run.isRunning)
    assert news[0] and not news[-1]
    assert run.result.node is logic.result.node
    assert logic.run().node is not run.result.node
    with pytest.raises(ValueError, match="no preset"):
        logic.run(preset="best")

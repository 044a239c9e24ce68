"""The background process, with scripts in the engine's place that fail as real ones have."""

import os
import signal
import subprocess
import textwrap
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import slicer
from InvTagSlicerLib.Run import RunError

from InvTagLogic import load_exam

from .harness.application import application
from .harness.panel import settle, wait_until
from .harness.slice_view import layers
from .known import Body

STUBBORN = """
signal.signal(signal.SIGTERM, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "120"])
say("progress", stage=f"{os.getppid()} {os.getpid()} {child.pid}", fraction=0.4, seconds_left=200, device="cpu")
time.sleep(120)
"""


def copying(body):
    """It finds no heart afterwards."""
    return (
        "if 'cardiac' in sys.argv: sys.exit('invtag: No heart was found.')\n"
        "import shutil\n"
        f"shutil.copytree({str(body.folder)!r}, sys.argv[sys.argv.index('--out') + 1], dirs_exist_ok=True)\n"
        "sys.exit()"
    )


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


def test_a_worker_that_outlived_its_slicer_can_be_stopped_from_the_panel(ready, launcher, heart, tmp_path):
    out = tmp_path / "left over"
    launcher(
        "from pathlib import Path; from InvTagLogic.io.output_folder import claim_folder\n"
        "if 'reconstruct' in sys.argv and '--series' not in sys.argv:\n"
        "    with claim_folder(Path(sys.argv[-1]), False): say('locked'); time.sleep(120)\n"
        f"if os.path.exists({str(tmp_path / 'free')!r}):\n"
        "    if 'reconstruct' in sys.argv:\n"
        f"        with claim_folder(Path({str(out)!r}), False): pass\n" + textwrap.indent(copying(heart), "    ")
    )
    command = ["PythonSlicer", "-m", "InvTagLogic", "reconstruct", "--out", out]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as orphan:
        try:
            assert b"locked" in orphan.stdout.readline()
            ready.type("outputPathEdit", out)
            assert not ready.ui.takeOverButton.visible
            ready.click("applyButton")
            ready.finish()
            assert "left over from an earlier Slicer" in ready.text("stageLabel") and orphan.poll() is None
            (tmp_path / "free").touch()
            ready.click("takeOverButton")
            ready.finish()
            assert orphan.poll() is not None and ready.logic.result and not ready.ui.takeOverButton.visible
        finally:
            with suppress(ProcessLookupError):
                os.killpg(orphan.pid, signal.SIGKILL)


def test_planes_appear_as_they_finish_and_a_failed_one_is_named(panel, launcher, exams, tmp_path):
    result = Body.like(load_exam(exams[0]).studies.popitem()[1]).save(tmp_path / "plane")
    panel.click("loadFolderButton", exams[0])
    first, second = panel.logic.inputs.found.exam.studies
    launcher(
        "if 'cardiac' in sys.argv: sys.exit('invtag: No heart was found.')\n"
        "import shutil; from pathlib import Path; from InvTagLogic.io.exam_layout import *\n"
        f"out, first, second = Path(sys.argv[sys.argv.index('--out') + 1]), {first!r}, {second!r}\n"
        "say('planes', names=[first, second]); say('warning', message='The CPU took over.')\n"
        f"shutil.copytree({str(result.folder)!r}, out / second)\n"
        "say('plane', name=second, status='complete', out=str(out / second))\n"
        f"while not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.02)\n"
        "say('plane', name=first, status='failed', message='No tags.')\n"
        "states = {first: 'failed', second: 'complete'}\n"
        "write_exam(ExamRecord('failed', [PlaneRecord(n, n, 'short_axis', s) for n, s in states.items()]), out)\n"
        "say('error', message='One plane failed.'); sys.exit(1)"
    )
    panel.click("applyButton")
    wait_until(lambda: panel.logic.result or not panel.logic.isRunning)
    assert panel.logic.isRunning and panel.text("resultSelector") == second, panel.text("stageLabel")
    assert panel.text("planesLabel") == f"○ {first}   ✓ {second}\nThe CPU took over."
    panel.choose("overlayBox", "Largest principal")
    (tmp_path / "go").touch()
    panel.finish()
    assert panel.text("stageLabel") == "One plane failed." and f"{first}: No tags." in panel.text("planesLabel")
    assert panel.text("heartNotesLabel") == "No heart was found." and panel.text("overlayBox").startswith("Largest")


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

import json
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.simulator.clinical.settings import OFF_HEART, ProtocolSettings
from Testing.InvTagLogic.analysis.closed_forms import SLICE, annotated, contraction, everywhere, linear, result_of
from Testing.InvTagLogic.analysis.true_exam import write_true_exam


@pytest.fixture(scope="session")
def saved_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    stretched = result_of(linear(np.diag([1.1, 1, 1]), (2, 0, 0)), linear(np.diag([1.2, 1, 1]), (4, 0, 0)))
    stretched.info["frame_times_ms"] = [0.0, 40.0, 80.0]
    annotated(stretched).save(folder / "stretched")
    beats = [contraction(100, 2), contraction(200, 5), contraction(50, 1)]
    annotated(result_of(*beats, grid=SLICE, body=everywhere)).save(folder / "heart")
    return folder


@pytest.fixture
def stretched(saved_results, tmp_path):
    """The folder of a ball that stretches along x by 10% and moves by 2 mm in each frame."""
    return shutil.copytree(saved_results / "stretched", tmp_path / "résultat")


@pytest.fixture
def heart(saved_results, tmp_path):
    """The folder of a slice that contracts most in frame 2."""
    return shutil.copytree(saved_results / "heart", tmp_path / "heart")


@pytest.fixture
def markups(tmp_path):
    def write(name, *curves, **fields):
        points = [[{"label": f"P{n}", "position": list(map(float, p))} for n, p in enumerate(c)] for c in curves]
        content = [{"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": p} | fields for p in points]
        path = tmp_path / f"{name}.mrk.json"
        path.write_text(json.dumps({"markups": content}))
        return path

    return write


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert program, "The report's tests need Chromium: install what Testing/system-packages.txt lists."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def open_report(browser):
    """Fails on any error in the page, and on any request beyond the page itself."""
    faults, contexts = [], []

    def open_page(folder, **options):
        address = (folder / "report.html").as_uri()
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda r: r.url == address or r.url.startswith("data:") or faults.append(r.url))
        page.goto(address)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


@pytest.fixture(scope="session")
def true_exam(tmp_path_factory):
    """The folder and the true numbers of a heart with a weak sector, not to be changed."""
    folder, planes = tmp_path_factory.mktemp("exam"), ("sa_base", "sa_mid", "sa_apex", "la_2ch", OFF_HEART)
    changes = {"seed": 4, "frames": 8, "frame_ms": 78.0, "planes": planes, "weak_sector": True, "untagged": False}
    return folder, write_true_exam(folder, ProtocolSettings.of("exam", quick=True, **changes))[0]


@pytest.fixture(scope="session")
def measured_exam(true_exam, tmp_path_factory):
    """The exam's result after `invtag cardiac`, with heart.csv and heart.json in it, not to be changed."""
    folder = shutil.copytree(true_exam[0] / "result", tmp_path_factory.mktemp("measured") / "result")
    assert main(["cardiac", str(folder), "--out", str(folder / "heart.csv")]) == 0
    return folder


@pytest.fixture
def exam(measured_exam, tmp_path):
    return shutil.copytree(measured_exam, tmp_path / "exam")

"""`invtag reconstruct` and `invtag batch` on an exam. One run is real; the others reuse its results."""

import csv
import io
import json
import shutil
from contextlib import redirect_stdout
from types import SimpleNamespace

import psutil
import pytest

from InvTagLogic import load_exam, load_result, reconstruct
from InvTagLogic.cli.exam import capacity, run
from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.simulator.clinical.case import simulate_protocol
from InvTagLogic.evaluation.simulator.clinical.settings import ProtocolSettings

from .runs import motion_difference_mm

pytestmark = pytest.mark.xdist_group("exam")
PLANES = ["sa_mid", "la_4ch"]


def simulate(folder, seed):
    return simulate_protocol(folder, ProtocolSettings.of(seed=seed, frames=3, view_mm=90.0, planes=PLANES))


def command(scans, out, *more):
    return main(["reconstruct", str(scans), "--out", str(out), "--device", "cpu", "--preset", "preview", *more])


def record(out):
    return json.loads((out / "exam.json").read_text())


def statuses(out):
    return {plane["name"]: plane["status"] for plane in record(out)["planes"]}


def stamps(out):
    return {file.parent.name: file.stat().st_mtime_ns for file in out.glob("*/result.json")}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """Two planes side by side, of which one loses its process; and then the same command again."""
    folder, killed = tmp_path_factory.mktemp("exam"), []
    scans, out = simulate(folder, 1), folder / "out"

    def receive(self, task, event, receive=run._Run.receive):
        if not killed:
            killed.extend(one for one in psutil.Process().children() if "InvTagLogic.cli.exam.plane" in one.cmdline())
            killed[0].kill()
        receive(self, task, event)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run._Run, "receive", receive)
        broken = SimpleNamespace(status=command(scans, out, "--workers", "2"), record=record(out), stamps=stamps(out))
    with redirect_stdout(io.StringIO()) as printed:
        assert command(scans, out, "--progress", "json") == 0
    events = [json.loads(line) for line in printed.getvalue().splitlines()]
    return SimpleNamespace(scans=scans, out=out, broken=broken, workers=killed, events=events)


@pytest.fixture
def solved(real, monkeypatch):
    """The series that the solver is asked for. It answers with a result of the real run."""
    asked = []

    def answer(study, **settings):
        asked.append(study.series[0].name)
        return load_result(real.out / "sa_mid")

    monkeypatch.setattr("InvTagLogic.pipeline.reconstruct", answer)
    monkeypatch.setattr(run, "worker_count", lambda tasks, cores: 1)
    return asked


def test_a_plane_that_dies_leaves_the_other_whole_and_is_made_by_the_same_command(real):
    assert (real.broken.status, real.broken.record["status"]) == (1, "failed")
    whole, failed = sorted(real.broken.record["planes"], key=lambda plane: plane["status"])
    assert (whole["status"], failed["status"]) == ("complete", "failed") and "process ended" in failed["message"]
    assert real.broken.stamps == {whole["name"]: stamps(real.out)[whole["name"]]}
    assert len(real.workers) == 2 and not any(worker.is_running() for worker in real.workers)


def test_the_folder_lists_the_planes_and_tells_nothing_of_the_patient_or_this_machine(real):
    info = record(real.out)
    assert (info["format"], info["status"]) == (1, "complete")
    assert [(plane["folder"], plane["view"], plane["series"]) for plane in info["planes"]] == [
        ("sa_mid", "short_axis", ["11 (cine_sa_mid)"]),
        ("la_4ch", "long_axis", ["12 (cine_la_4ch)"]),
    ]
    assert info["left_out"] == [{"series": "13 (cine_untagged)", "reason": "shows no tags"}]
    assert {path.name for path in real.out.iterdir()} == {*PLANES, "exam.json", "report.html"}
    for file in (real.out / "exam.json", real.out / "report.html", *real.out.glob("*/result.json")):
        assert not any(word.encode() in file.read_bytes() for word in ("PHANTOM1", "Seed1", str(real.scans.parent)))
    fractions = [event["fraction"] for event in real.events if event["event"] == "progress"]
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert sorted(event["name"] for event in real.events if event["event"] == "plane") == sorted(PLANES)
    assert real.events[-1] == {"event": "done", "out": str(real.out)}


def test_a_plane_comes_out_as_it_does_alone(real, tmp_path):
    (name,) = real.broken.stamps
    (study,) = load_exam(real.scans / name).studies.values()
    reconstruct(study, preset="preview", device="cpu").save(tmp_path / name)
    assert motion_difference_mm(tmp_path / name, real.out / name) < 0.01


def test_planes_can_be_made_one_by_one(real, solved, tmp_path, capsys):
    assert command(real.scans, tmp_path, "--plane", "LA_4ch") == 0
    assert statuses(tmp_path) == {"la_4ch": "complete"}
    assert command(real.scans, tmp_path, "--plane", "sa_mid") == command(real.scans, tmp_path) == 0
    assert statuses(tmp_path) == dict.fromkeys(PLANES, "complete")
    assert solved == ["12 (cine_la_4ch)", "11 (cine_sa_mid)"]
    assert command(real.scans, tmp_path, "--plane", "apex") == 2
    assert "Choose from: sa_mid, la_4ch" in capsys.readouterr().err


def test_a_plane_with_a_damaged_file_fails_alone_and_is_named(real, solved, tmp_path, capsys):
    scans = shutil.copytree(real.scans, tmp_path / "scans")
    file = scans / "la_4ch/IM0003.dcm"
    file.write_bytes(file.read_bytes()[:-999])
    assert command(scans, tmp_path / "out") == 1
    assert statuses(tmp_path / "out") == {"sa_mid": "complete", "la_4ch": "failed"}
    assert f"1 of 2 planes failed. la_4ch: {file.name} is damaged" in capsys.readouterr().err
    assert str(tmp_path) not in (tmp_path / "out/exam.json").read_text()


def test_a_folder_never_mixes_the_planes_of_two_patients_or_settings(real, solved, tmp_path, capsys):
    other, out = simulate(tmp_path / "other", 2), shutil.copytree(real.out, tmp_path / "out")
    (out / "sa_mid/wall.seg.nrrd").write_text("drawn on the first patient")
    before = stamps(out)
    for words, cause in [
        ((other, out), "other scans"),
        ((other, out, "--plane", "sa_mid"), "other scans"),
        ((real.scans, out, "--seed", "5"), "other settings"),
        ((real.scans / "sa_mid", out), "holds an exam"),
        ((real.scans, out / "sa_mid", "--overwrite"), "result of one study"),
    ]:
        assert command(*words) == 2
        assert cause in capsys.readouterr().err
    assert stamps(out) == before and not solved
    assert command(other, out, "--plane", "sa_mid", "--overwrite") == 0
    assert list(stamps(out)) == list(statuses(out)) == ["sa_mid"]
    assert [file.name for file in out.glob("*/*wall*")] == ["earlier_1_wall.seg.nrrd"]


def test_a_folder_of_one_plane_gives_its_result_in_the_folder_itself(real, solved, tmp_path):
    assert command(real.scans, tmp_path, "--leave-out", "cine_la_4ch") == 0
    assert load_result(tmp_path).info["status"] == "complete" and not (tmp_path / "exam.json").exists()


@pytest.mark.parametrize(("cores", "free_gb", "workers"), [(8, 1000, 8), (8, 2.5, 2), (8, 0.1, 1), (1, 1000, 1)])
def test_planes_run_side_by_side_as_cores_and_memory_allow(cores, free_gb, workers, monkeypatch):
    monkeypatch.setattr(capacity, "free_memory_gb", lambda: free_gb)
    monkeypatch.setattr(run, "estimate_cost", lambda study, preset: SimpleNamespace(memory_gb=0.9))
    assert run.worker_count([SimpleNamespace(study=None, settings={"preset": "standard"})], cores) == workers


SPREADSHEETS = {
    "semicolons": ("cp1252", {"delimiter": ";"}, ""),
    "all quoted": ("utf-8", {"quoting": csv.QUOTE_ALL}, ""),
    "tabs in UTF-16": ("utf-16", {"delimiter": "\t"}, ""),
    "a line for the separator": ("utf-8-sig", {"delimiter": ";", "lineterminator": "\r"}, "sep=;\r"),
}


@pytest.mark.parametrize("saved_as", SPREADSHEETS)
def test_batch_goes_on_from_a_table_that_a_spreadsheet_saved(saved_as, real, tmp_path):
    shutil.copytree(real.out, tmp_path / "Zoë")
    table, words = tmp_path / "summary.csv", ["batch", str(real.scans.parent / "Zoë"), "--out", str(tmp_path)]
    assert main(words) == 0
    ours = table.read_bytes()
    header, row = csv.reader(io.StringIO(ours.decode("utf-8-sig")))
    assert {"study": "Zoë", "status": "complete", "planes": "2"}.items() < dict(zip(header, row, strict=True)).items()
    encoding, dialect, lead = SPREADSHEETS[saved_as]
    for added in ([], ["my notes"]):
        csv.writer(text := io.StringIO(), **dialect).writerows([header[::-1] + added, row[::-1] + added])
        table.write_bytes(theirs := (lead + text.getvalue()).encode(encoding, "replace"))
        assert main(words) == 0
        assert table.read_bytes() == ours
        assert [file.read_bytes() for file in tmp_path.glob("summary-edited*")] == [theirs] * len(added)

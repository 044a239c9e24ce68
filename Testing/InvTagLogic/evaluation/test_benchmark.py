import csv
import shutil

import pytest
from filelock import FileLock

from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.baselines import METHODS
from InvTagLogic.evaluation.benchmark import plan, runner
from InvTagLogic.evaluation.benchmark.plan import TABLES, Options, runs_for
from InvTagLogic.evaluation.benchmark.process import RunFailed, measure
from InvTagLogic.evaluation.metrics import evaluate
from InvTagLogic.evaluation.simulator.head import SHIPPED_HEAD
from InvTagLogic.solver.presets import PRESETS

SMALL = ["--size", "32", "32", "32", "--frames", "2", "--imaging", "noisy"]


@pytest.fixture
def commands(monkeypatch):
    """The runs' commands, carried out in this process, which spares each the import of torch."""
    given = []

    def in_process(arguments, log):
        given.append(arguments)
        if status := main(arguments):
            raise RunFailed(f"exit status {status}")
        return {"seconds": float(len(given)), "peak_memory_gb": 1.0}

    monkeypatch.setattr(runner, "measure", in_process)
    return given


def benchmark(out, words, *paths):
    return main(["benchmark", "--out", str(out), *SMALL, *words.split(), *map(str, paths)])


def rows(out):
    with (out / "runs.csv").open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_table_holds_what_the_commands_give_by_hand(make_case, tmp_path):
    head = shutil.copy(SHIPPED_HEAD, tmp_path / "=1+1.nii.gz")
    assert benchmark(tmp_path / "out", "--tables cine --methods lowpass --", head) == 0
    case = make_case(noise=0.01, seed=1)
    assert main(["baseline", "lowpass", str(case.folder), str(tmp_path / "lowpass")]) == 0
    psnr = evaluate(case.folder, tmp_path / "lowpass")["psnr_first"]
    (row,) = rows(tmp_path / "out")
    assert (row["head"], float(row["psnr_first"])) == ("'=1+1.nii.gz", pytest.approx(psnr, abs=1e-3))
    assert 0.03 < float(row["peak_memory_gb"]) < 1
    assert f"| LowpassFuse | 1 | {psnr:.2f} |" in (tmp_path / "out/cine.md").read_text(encoding="utf-8")
    assert (tmp_path / "out/cine.png").stat().st_size > 10_000


def test_only_runs_that_are_new_or_changed_are_done(tmp_path, commands):
    for words in ("lowpass", "lowpass harp", "harp lowpass", "harp --frames 3"):
        assert benchmark(tmp_path, f"--tables cine --methods {words}") == 0
    assert [command[1] for command in commands] == ["lowpass", "harp", "harp"]


def test_a_failed_run_is_shown_and_does_not_stop_the_others(tmp_path, commands, capsys):
    assert benchmark(tmp_path, "--tables cine --methods standard harp --prior missing.safetensors") == 1
    assert "| standard | 0 of 1 |" in capsys.readouterr().out
    assert [row["method"] for row in rows(tmp_path)] == ["harp"]


def test_a_failed_process_gives_its_last_words(tmp_path):
    with pytest.raises(RunFailed, match=r"exit status 2.*parameters\.json"):
        measure(["evaluate", str(tmp_path), str(tmp_path)], tmp_path / "log")


@pytest.mark.usefixtures("quick_standard")
def test_syn_is_tuned_on_other_heads_and_timed_right_before_the_presets(tmp_path, commands, monkeypatch, needs_ants):
    monkeypatch.setattr(plan, "SMOOTHNESS_VALUES", (0.0, 4.0))
    monkeypatch.setattr(plan, "TUNING_SIZE_MM", 24)
    (tmp_path / "training").mkdir()
    shutil.copy(SHIPPED_HEAD, tmp_path / "training/other.nii.gz")
    words = "--tables smoothness speed --methods standard sharp-syn --size 48 48 48 --frames 3 --training-heads"
    assert benchmark(tmp_path / "out", words, tmp_path / "training") == 0
    tuning = [row for row in rows(tmp_path / "out") if row["head"] == "other.nii.gz"]
    best = min(tuning, key=lambda row: float(row["epe"]))
    assert len({row["epe"] for row in tuning}) == 2
    assert f"--smoothness={float(best['smoothness'])}" in commands[2]
    assert "| standard | 1 | 4 | 1.333 |" in (tmp_path / "out/speed.md").read_text(encoding="utf-8")
    (ours,) = (row for row in rows(tmp_path / "out") if row["method"] == "standard")
    for axis, true_mm in {"across": 0.4, "along": 1, "through": 3}.items():  # each sigma is in its own column
        assert min((0.4, 1, 3), key=lambda sigma: abs(sigma - float(ours[f"psf_{axis}_mm"]))) == true_mm


def test_a_learned_method_is_trained_once(tmp_path, commands, capsys):
    head = shutil.copy(SHIPPED_HEAD, tmp_path / "other.nii.gz")
    for imaging in ("noisy", "thick"):
        words = f"--imaging {imaging} --tables motion --methods deeptag --training-steps 2 --training-heads"
        assert benchmark(tmp_path / "out", words, head) == 0
    assert capsys.readouterr().err.count("Training deeptag") == 1
    assert len(rows(tmp_path / "out")) == 2


def test_tables_share_their_runs_and_each_change_is_a_setting_of_the_preset():
    options = Options((SHIPPED_HEAD,), (*METHODS, *PRESETS))
    runs = {run for table in TABLES for run in runs_for(table, options, {}) if run.method == "paper" and not run.timed}
    imaging, ablations, other_rhos, other_seeds = 4, 3, 4, 4
    assert len(runs) == imaging + ablations + other_rhos + other_seeds


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing-folder", "missing-folder"),
        ("--set rho=1", "PRESET.NAME=VALUE"),
        ("--set standard.nothing=1", "no setting 'nothing'"),
        ("--methods lkunet", "--training-heads"),
        ("--tables smoothness", "--training-heads"),
        ("--size 4 4 4", "--size"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(tmp_path, capsys, words, cause):
    assert main(["benchmark", *words.split(), "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_folder_of_other_files_or_of_a_running_benchmark_is_refused(tmp_path, capsys):
    (tmp_path / "cine.md").write_text("mine")
    assert benchmark(tmp_path, "--tables cine") == 2
    (tmp_path / ".invtag-benchmark").touch()
    with FileLock(tmp_path / ".lock"):
        assert benchmark(tmp_path, "--tables cine") == 2
    assert "Another benchmark" in capsys.readouterr().err
    assert (tmp_path / "cine.md").read_text() == "mine"

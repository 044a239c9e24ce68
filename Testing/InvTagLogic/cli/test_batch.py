"""`invtag batch` with real schedulers and worker processes, all on loopback."""

import csv
import logging
import os
import shutil
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

from InvTagLogic import load_result
from InvTagLogic.cli import gpus
from InvTagLogic.cli.cohort import cluster
from InvTagLogic.cli.main import main

from .runs import QUICK, motion_difference_mm, stages_in


def batch(folders, out, *more):
    return main(["batch", *map(str, folders), "--out", str(out), *QUICK, *more])


def summary(out):
    with (out / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["study"]: row for row in csv.DictReader(file)}


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def test_a_bad_study_does_not_stop_the_rest(scans, unbroken, tmp_path, monkeypatch):
    folders = [shutil.copytree(scans, tmp_path / name) for name in ("=broken", "finished", "Zoë")]
    os.truncate(folders[0] / "j_01.nii", 1000)
    out = tmp_path / "out"
    finished = shutil.copytree(unbroken.out, out / "finished") / "result.json"
    stamp, listening = finished.stat().st_mtime_ns, set()

    def run_jobs(client, *rest, run_jobs=cluster.run_jobs):
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            listening.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
        assert client.scheduler.address.startswith("tls://")
        return run_jobs(client, *rest)

    monkeypatch.setattr(cluster, "run_jobs", run_jobs)
    assert batch([*folders, tmp_path / "absent", out], out) == 1
    assert listening == {"127.0.0.1"}
    rows = summary(out)
    statuses = {name: row["status"] for name, row in rows.items()}
    assert statuses == {"'=broken": "failed", "absent": "failed", "finished": "complete", "Zoë": "complete"}
    assert "j_01.nii is damaged" in rows["'=broken"]["message"]
    info = load_result(out / "Zoë").info
    assert float(rows["Zoë"]["peak_mean_strain"]) == max(info["strain"]["measures"]["max_principal"]["mean"]) > 0
    assert rows["Zoë"]["quality"] in {frame["verdict"] for frame in info["quality"]["frames"]}
    assert motion_difference_mm(out / "Zoë", unbroken.out) < 0.02
    assert finished.stat().st_mtime_ns == stamp

    monkeypatch.setattr(cluster, "local_client", pytest.fail)
    assert batch(folders[1:2], out) == 0
    assert list(summary(out)) == ["Zoë", "finished"]


def test_the_study_of_a_killed_worker_resumes_on_another(scans, unbroken, tmp_path):
    out = tmp_path / scans.name
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **options) as theirs,
        Client(theirs, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        pids = client.run(os.getpid)
        status = pool.submit(batch, [scans], tmp_path, "--scheduler", theirs.scheduler_address)
        wait_for(lambda: stages_in(out) or status.done())
        first = stages_in(out)[0]
        stamp = first.stat().st_mtime_ns
        (busy,) = (address for address, tasks in client.processing().items() if tasks)
        os.kill(pids[busy], signal.SIGKILL)
        at_the_kill = len(stages_in(out))
        wait_for(lambda: len(stages_in(out)) > at_the_kill + 1 or status.done())
        assert first.stat().st_mtime_ns == stamp
        assert status.result() == 0
    assert summary(tmp_path)[scans.name]["status"] == "complete"
    assert motion_difference_mm(out, unbroken.out) < 0.02


def test_a_scheduler_that_does_not_answer(scans, tmp_path, capsys):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        assert batch([scans], tmp_path, "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}") == 2
    assert "cannot be reached" in capsys.readouterr().err


def test_two_studies_of_one_name_are_refused(tmp_path, capsys):
    assert batch([tmp_path / "a/scans", tmp_path / "b/Scans"], tmp_path / "out") == 2
    assert "would both be written" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_table_of_the_users_is_not_replaced(scans, tmp_path, capsys):
    (tmp_path / "summary.csv").write_text("mine")
    assert batch([scans], tmp_path) == 2
    assert "in the way" in capsys.readouterr().err
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_each_gpu_gets_one_study_at_a_time(tmp_path, monkeypatch):
    """Two pretended cards, and three studies."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(gpus, "choose_device", lambda name: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: SimpleNamespace(uuid=f"card{index}"))

    def third_study():
        with gpus.sole_use_of("auto") as device:
            return device

    with ThreadPoolExecutor(1) as pool, gpus.sole_use_of("auto") as first:
        with gpus.sole_use_of("auto") as second:
            third = pool.submit(third_study)
            with pytest.raises(TimeoutError):
                third.result(timeout=0.5)
        assert (first, second, third.result()) == ("cuda:0", "cuda:1", "cuda:1")
    assert cluster.local_worker_count("auto") == 2

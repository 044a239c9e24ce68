"""Whole runs on a pretended Apple GPU, which has only the operations that torch lists for it, and may fail."""

import copy
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch

from InvTagLogic import load_result, load_study, reconstruct
from InvTagLogic.core.checkpoints import MemoryCheckpoints
from InvTagLogic.core.errors import InputError
from InvTagLogic.devices import choose_device
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.hardware import probe
from InvTagLogic.pipeline import device_needs
from InvTagLogic.priors import medforj_network
from InvTagLogic.priors.medforj import MedForjPrior
from InvTagLogic.priors.medforj_network import build_network
from InvTagLogic.solver import loop
from InvTagLogic.solver.blur import marginal_likelihood
from InvTagLogic.solver.presets import PRESETS

from .pretended import MPS, lacking_on_mps, pretended_mps

LEAST = {"calibration_side": 16, "calibration_steps": 1, "first_rounds": 1, "refit_rounds": 1, "refit_steps": 1}
LEAST |= {"tracking_steps": 1, "refining_steps": 1, "network_steps": 2}
LEAST_PAPER = {"loops": 1, "pad": False, "population": 5, "generations": 1, "ddim_steps": 1, "adam_steps": 1}
# These make, copy or rearrange memory, or read one number.
TRIVIAL = ("new_", "empty", "zero", "ones", "full", "fill", "scalar_tensor", "arange", "linspace", "eye", "_to_copy")
TRIVIAL += ("_unsafe_view", "_local_scalar_dense", "select_backward", "slice_backward", "squeeze", "unsqueeze")


def solve(study, preset="standard", **options):
    least = LEAST_PAPER if preset == "paper" else LEAST
    return reconstruct(study, preset, overrides=least, tag_spacing_mm=7, uncertainty=preset == "standard", **options)


def make_frames(result):
    files = [make for name, make in result.extras.items() if name.startswith("uncertainty")]
    volumes = [result.cine[-1], result.to_reference[-1], result.from_reference[-1], *(make() for make in files)]
    assert all(np.isfinite(volume.voxels).all() for volume in volumes)


def kernels(operations):
    """Without those that work element by element or move no data, which a back end has all or none of."""

    def is_plain(name, overload="default"):
        operation = getattr(getattr(torch.ops.aten, name), overload)
        twin = getattr(getattr(torch.ops.aten, name.rstrip("_"), None), overload, operation)
        return operation.is_view or torch.Tag.pointwise in (*operation.tags, *twin.tags) or name.startswith(TRIVIAL)

    return {name.partition(".")[0].rstrip("_") for name in operations if not is_plain(*name.split("."))}


def assert_probed(operations, needs):
    with pretended_mps() as probed:
        assert probe.fault("mps", needs) is None
    assert not kernels(operations) - kernels(probed.operations), "Add these to hardware/probe.py."


@pytest.fixture(scope="module", autouse=True)
def _short_solves():
    """Each operation is slow here, and the blur's solves repeat the same few."""
    with mock.patch.multiple(marginal_likelihood, SOLVE_STEPS=2, INFORMATION_STEPS=1):
        yield


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    settings = CaseSettings(size=(28, 28, 28), frames=2, tag_mm=7, motion=1, seed=1)
    return load_study(simulate_case(tmp_path_factory.mktemp("head") / "case", settings))


@pytest.fixture(scope="module")
def standard(head):
    checkpoints = MemoryCheckpoints()
    with pretended_mps() as device:
        result = solve(head, checkpoints=checkpoints)
        make_frames(result)
        cine = result.cine[1].voxels
    return result.info, cine, device.operations, checkpoints


def up_to(checkpoints, step):
    """The stages before the first of that name."""
    earlier, keys = MemoryCheckpoints(), list(checkpoints._stages)
    earlier._stages = {key: checkpoints._stages[key] for key in keys[: [step in key for key in keys].index(True)]}
    return earlier


def test_the_standard_preset_runs_on_the_device_and_its_probe_covers_it(standard):
    info, _, operations, _ = standard
    assert info["device"] == "mps", info["warnings"]
    assert_probed(operations, device_needs(PRESETS["standard"], False))


@pytest.mark.parametrize("preset", sorted(PRESETS.keys() - {"standard"}))
def test_the_other_presets_do_too(head, standard, preset):
    with pretended_mps() as device:
        result = solve(head, preset, checkpoints=up_to(standard[-1], "refine_tags"))
        make_frames(result)
    assert result.info["device"] == "mps", result.info["warnings"]
    assert_probed(device.operations, device_needs(PRESETS[preset], False))


def test_slices_do_too_and_give_what_the_cpu_gives(tmp_path):
    study = load_study(simulate_case(tmp_path / "case", CaseSettings.of("ventricle", size=(80, 80, 16), frames=3)))
    run = partial(reconstruct, study, overrides={"calibration_steps": 1})
    with pretended_mps() as device:
        result = run()
        cine, motion = result.cine[2].voxels, result.to_reference[2].voxels
        assert np.isfinite(result.anatomy.voxels).all() and np.isfinite(result.confidence[2].voxels).all()
    assert result.info["device"] == "mps", result.info["warnings"]
    assert_probed(device.operations, device_needs(PRESETS["standard"], True))
    on_cpu = run(device="cpu")
    assert np.abs(on_cpu.cine[2].voxels - cine).max() < 0.01 * cine.max()
    assert np.abs(on_cpu.to_reference[2].voxels - motion).max() < 0.05


def test_medforj_does_too(monkeypatch):
    # While a gradient is taken, `.device` is not pretended.
    monkeypatch.setattr(medforj_network, "checkpoint", partial(medforj_network.checkpoint, determinism_check="none"))
    network = build_network()
    with pretended_mps() as device:
        noisy = torch.rand(16, 16, 15).to(MPS).requires_grad_()
        MedForjPrior(network.to(MPS), "flow").denoise(noisy, 0.5).sum().backward()
    assert_probed(device.operations, device_needs(PRESETS["paper"], False, True))


@pytest.mark.parametrize(
    ("planted", "words"),
    [
        (lambda device: torch.ones(3, device=device) + torch.ones(3), "got one on the CPU"),
        (lambda device: torch.ones(3, device=device).cpu() @ torch.tensor([1.0, 2, 3], device=device), "on the CPU"),
        (lambda device: torch.logspace(0, 1, 3, device=device), "'aten::logspace' is not currently implemented"),
        (lambda device: torch.from_numpy(np.ones(3)).to(device), "float64"),
        (lambda device: np.asarray(torch.ones(3, device=device)), "to numpy"),
    ],
)
def test_a_planted_fault_is_caught_and_the_run_goes_on_on_the_cpu(head, standard, monkeypatch, planted, words):
    step, stage = loop.STEPS["uncertainty"]
    monkeypatch.setitem(
        loop.STEPS, "uncertainty", (lambda run, frame: (planted(run.device), step(run, frame))[1], stage)
    )
    heard = []

    def listen(progress):
        heard.append(progress)
        if progress.warning:
            raise KeyboardInterrupt

    with pretended_mps(), pytest.raises(KeyboardInterrupt):
        solve(head, checkpoints=up_to(standard[-1], "uncertainty"), progress=listen)
    assert words in heard[-1].warning and heard[-1].device == "cpu"


def test_the_list_is_read_from_torch():
    assert {"logspace", "logspace.out"} <= lacking_on_mps() and not {"add.Tensor", "mm", "view"} & lacking_on_mps()


def test_a_device_is_probed_only_with_what_the_preset_uses():
    with pretended_mps(also_lacking=["grid_sampler_3d", "grid_sampler_2d_backward"]):
        assert choose_device("auto", device_needs(PRESETS["standard"], False)).type == "mps"
        assert choose_device("auto", device_needs(PRESETS["paper"], False)).type == "cpu"
        with pytest.raises(InputError, match="gradient of resampling"):
            choose_device("mps", device_needs(PRESETS["paper"], False))


def test_a_device_that_computes_wrongly_is_not_used(monkeypatch):
    monkeypatch.setitem(probe.TRIALS["basics"], "resampling", lambda x: x.flip(0) if x.device == MPS else x)
    with pretended_mps():
        assert probe.fault("mps") == "it gives wrong values for resampling"


@pytest.mark.parametrize("stage", ["Refitting", "Measuring", "Writing"])
def test_memory_may_run_out_at_any_stage(head, standard, tmp_path, stage):
    _, cine, _, checkpoints = standard
    heard, now = [], [""]

    def listen(progress):
        heard.append(replace(progress, finished_frame=None))
        now[0] = progress.stage

    def exhaust(_operation):
        if now[0].startswith(stage):
            raise RuntimeError("Invalid buffer size: 12.50 GB")

    kept = up_to(checkpoints, "refit_anatomy") if stage == "Refitting" else copy.copy(checkpoints)
    with pretended_mps() as device:
        device.before = exhaust
        result = solve(head, checkpoints=kept, progress=listen)
        if stage == "Writing":
            now[0] = stage
            result.cine[1]
    result.save(tmp_path)
    saved = load_result(tmp_path)
    assert np.abs(saved.cine[1].voxels - cine).max() < 0.01 * cine.max()
    assert any("ran out of memory" in warning and "CPU" in warning for warning in saved.info["warnings"])
    first_on_cpu = next(progress for progress in heard if progress.device == "cpu")
    assert "goes on from its last finished stage" in first_on_cpu.warning
    assert not any(progress.stage.startswith("Finding the blur") for progress in heard)


@pytest.mark.parametrize(("preset", "is_long"), [("paper", True), ("standard", False)])
def test_hours_on_the_cpu_are_announced_before_they_start(head, preset, is_long):
    def listen(progress):
        if progress.device == "cpu":
            raise KeyboardInterrupt(progress.warning)
        device.lacking |= {"mul.Tensor", "sub.Tensor", "mm"}

    with pretended_mps() as device, pytest.raises(KeyboardInterrupt, match="on the CPU") as stop:
        reconstruct(head, preset, tag_spacing_mm=7, progress=listen)
    assert ("hours" in str(stop.value)) == is_long

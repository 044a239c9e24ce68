"""A gel turns rigidly while its tags fade into the noise."""

import numpy as np
import torch

from InvTagLogic import load_study
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.io.volumes import read_volume
from InvTagLogic.priors.total_variation import TotalVariation
from InvTagLogic.solver.estimate import Estimate
from InvTagLogic.solver.loop import STEPS
from InvTagLogic.solver.presets import PRESETS, planned_steps
from InvTagLogic.solver.run import Run
from InvTagLogic.solver.scans import Scans

CPU = torch.device("cpu")
FRAMES = 5


def test_tracking_again_takes_out_false_strain(tmp_path):
    settings = CaseSettings.of("gel", size=(54, 54, 48), frames=FRAMES, rotation=15.0, bend=0.0, seed=1)
    scans = Scans(load_study(simulate_case(tmp_path / "case", settings)), CPU)
    preset = PRESETS["standard"].with_settings({"calibration_side": 20, "calibration_steps": 2, "refit_rounds": 4})
    run = Run(scans, preset, TotalVariation(), 0, None, Estimate(CPU))
    gel, misses_mm = read_volume(tmp_path / "case/truth/cine_00.nrrd"), {}
    for name, frame in planned_steps(preset, FRAMES):
        run.estimate.apply(STEPS[name][0](run, frame), frame)
        if frame == FRAMES - 1:
            positions_mm = run.estimate.calibration.nodes.all_positions()
            inside = gel.sample(positions_mm) > 0.4
            true_mm = read_volume(tmp_path / f"case/truth/motion_{frame:02}.nrrd").sample(positions_mm)
            error_mm = (np.moveaxis(run.estimate.frames[frame].origins_mm, 0, -1) - positions_mm - true_mm)[inside]
            misses_mm[name] = np.linalg.norm(error_mm - error_mm.mean(0), axis=1).mean()
    assert misses_mm["retrack"] < 0.85 * misses_mm["refine"], misses_mm

"""A user's program, written against release 0.1.0. Never edit it. It runs in the unpacked stored.zip."""

import csv
import json
from pathlib import Path

import numpy as np
import torch

from InvTagLogic import load_result, load_study, reconstruct
from InvTagLogic.analysis import Wall, cardiac_strain, read_regions, region_curves, write_csv
from InvTagLogic.cli.main import main
from InvTagLogic.errors import InputError
from InvTagLogic.geometry import Volume
from InvTagLogic.io.result import Result
from InvTagLogic.priors.prior import load_prior

figures = {}

volume = load_result("volume")
points = volume.anatomy.grid.centre_mm + np.array([[0, 0, 0], [5, -4, 3], [-6, 2, -5], [2, 7, 4]])
figures["tracked_mm"] = volume.track(points).ravel().tolist()
figures["cine"] = volume.cine[1].sample(points).tolist()
for name in ("volume", "slice"):
    opened = {file: read() for file, read in load_result(name).extras.items()}
    figures[f"{name}_maps"] = {
        file: float(np.abs(found.voxels).mean()) for file, found in opened.items() if isinstance(found, Volume)
    }

write_csv(region_curves(volume, read_regions("volume/strain/tissue_00.nrrd")), "regions.csv")
assert main(["regions", "volume", "volume/strain/tissue_00.nrrd", "--out", "again.csv"]) == 0
with open("again.csv", encoding="utf-8-sig") as table:
    figures["region_means"] = {f"{row['measure']} {row['frame']}": float(row["mean"]) for row in csv.DictReader(table)}

angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
circle = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
write_csv(cardiac_strain(load_result("slice"), Wall.from_contours([24 * circle], [34 * circle])).rows, "heart.csv")
with open("heart.csv", encoding="utf-8-sig") as table:
    figures["circumferential"] = [float(row["circumferential"]) for row in csv.DictReader(table) if row["aha"] == "0"]

noisy = torch.tensor(np.random.default_rng(0).normal(0.5, 0.2, (8, 8, 8)), dtype=torch.float32)
figures["denoised"] = load_prior("prior.safetensors", torch.device("cpu")).denoise(noisy, 0.2)[4, 4].tolist()

heard = []
again = reconstruct(
    load_study("scans"),
    "standard",
    device="cpu",
    seed=1,
    tag_spacing_mm=7,
    prior="prior.safetensors",
    overrides={"calibration_side": 24, "calibration_steps": 2, "refit_rounds": 2},
    start="volume",
    progress=lambda progress: heard.append((progress.stage, progress.fraction, progress.device)),
)
assert isinstance(again, Result) and heard[-1][1:] == (1.0, "cpu")
again.save("volume", overwrite=True)
figures["solved_again_mm"] = load_result("volume").track(points).ravel().tolist()

try:
    load_study("nowhere")
except InputError:
    Path("figures.json").write_text(json.dumps(figures))

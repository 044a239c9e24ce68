"""Score a result folder against a simulated case. docs/evaluation.md defines each figure."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from ..core.errors import InputError
from .truth import Case, read_image, read_json

TISSUE_LEVEL = 0.1
STRAIN_SAMPLE_STEP = 11


def evaluate(case_folder: Path, result: Path) -> dict[str, Any]:
    """Every figure that the folder's contents allow: a baseline may give only a cine, or only motion."""
    case = Case(case_folder)
    has_cine, has_motion = (result / "cine").is_dir(), (result / "motion").is_dir()
    if not (has_cine or has_motion):
        raise InputError(f"{result} holds neither cine/ nor motion/. Give a result folder.")
    frame_file = "cine/frame_{:02}.nrrd" if has_cine else "motion/to_reference_{:02}.nrrd"
    if (result / frame_file.format(case.frames)).exists():
        raise InputError(f"{result} has more frames than {case_folder}. Give the result of this case.")
    _check_same_place(case, result / frame_file.format(case.frames - 1))
    scores: dict[str, Any] = {}
    if has_cine:
        scores |= _cine_scores(case, result)
    if has_motion:
        scores |= _last_frame_scores(case, result) | _all_frame_scores(case, result)
    if (result / "result.json").exists():
        scores |= _parameter_scores(case, result / "result.json")
    return scores


def _check_same_place(case: Case, path: Path) -> None:
    image = read_image(path)
    middle = case.grid.TransformContinuousIndexToPhysicalPoint([(n - 1) / 2 for n in case.grid.GetSize()])
    index = image.TransformPhysicalPointToContinuousIndex(middle)
    if not all(-1 <= i <= n for i, n in zip(index, image.GetSize(), strict=True)):
        raise InputError(f"{path} does not cover the middle of {case.folder}. Give the result of this case.")


def started_inside(displacement: np.ndarray) -> np.ndarray:
    """Voxels whose tissue lay in the field of view at the first frame; the others have no truth."""
    shape = displacement.shape[:3]
    inside = np.ones(shape, bool)
    for component in range(displacement.shape[-1]):
        start = np.arange(shape[2 - component]).reshape(-1, *[1] * component) + displacement[..., component]
        inside &= (start >= 0) & (start <= shape[2 - component] - 1)
    return inside


def scored_tissue(case: Case, frame: int, motion: np.ndarray) -> np.ndarray:
    """Where motion is scored: the wall of a heart, or else all of the body."""
    body = case.wall(frame)
    if body is None:
        cine = case.cine(frame)
        parts = [cine] if case.dimensions == 3 else list(cine)
        filled = [ndimage.binary_fill_holes(ndimage.gaussian_filter(part, 2) > TISSUE_LEVEL) for part in parts]
        body = np.reshape(filled, cine.shape)
    return body & started_inside(motion)


def fitted_gain(truth: np.ndarray, estimate: np.ndarray) -> np.float32:
    """The one scale that MRI leaves undefined."""
    energy = (estimate**2).sum(dtype=float)
    return np.float32((truth * estimate).sum(dtype=float) / energy if energy else 0)


def _cine_scores(case: Case, result: Path) -> dict[str, float]:
    scores = {}
    for name, frame in (("first", 0), ("last", case.frames - 1)):
        inside = started_inside(case.motion(frame))
        truth, estimate = case.cine(frame) * inside, case.read(result / f"cine/frame_{frame:02}.nrrd") * inside
        estimate *= fitted_gain(truth, estimate)
        slice_axis = 0 if case.dimensions == 2 else None
        scores[f"psnr_{name}"] = float(peak_signal_noise_ratio(truth, estimate, data_range=1))
        scores[f"ssim_{name}"] = float(structural_similarity(truth, estimate, data_range=1, channel_axis=slice_axis))
        if frame == 0 and "blob" in case.facts:
            scores["blob_contrast_ratio"] = _blob_contrast(case, estimate) / _blob_contrast(case, truth)
    return scores


def _blob_contrast(case: Case, cine: np.ndarray) -> float:
    blob = case.facts["blob"]
    offsets = case.offsets_mm(np.ones(cine.shape, bool), np.array(blob["centre_lps"]))
    beyond_mm = np.linalg.norm(offsets, axis=1).reshape(cine.shape) - blob["radius_mm"]
    return float(cine[beyond_mm < 0].mean() - cine[(beyond_mm > 1) & (beyond_mm < 4)].mean())


def _map_gradient(displacement: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The gradient of the map back to the reference, at each voxel of a mask."""
    count = displacement.shape[-1]
    rows = [
        np.stack([np.gradient(displacement[..., component], axis=2 - along)[mask] for along in range(count)], -1)
        for component in range(count)
    ]
    return np.stack(rows, -2) + np.eye(count, dtype=np.float32)


def _largest_strain(gradient: np.ndarray) -> np.ndarray:
    sample = gradient[::STRAIN_SAMPLE_STEP]
    least_stretch_squared = np.linalg.eigvalsh(sample.swapaxes(-1, -2) @ sample)[:, 0]
    return (1 / least_stretch_squared.clip(1e-2) - 1) / 2


def _last_frame_scores(case: Case, result: Path) -> dict[str, float]:
    last = case.frames - 1
    truth, estimate = case.motion(last), case.read_motion(result / f"motion/to_reference_{last:02}.nrrd")
    tissue = scored_tissue(case, last, truth)
    error = np.linalg.norm(truth - estimate, axis=-1)[tissue]
    is_heart = case.wall(last) is not None
    # A heart slides on its surroundings, so the true field has no gradient at the wall's edge.
    smooth = ndimage.binary_erosion(tissue, np.ones((1, 3, 3))) if is_heart else tissue
    true_gradient, gradient = _map_gradient(truth, smooth), _map_gradient(estimate, smooth)
    scores = {
        "epe": float(error.mean()),
        "epe95": float(np.percentile(error, 95)),
        "folded_percent": float(100 * (np.linalg.det(gradient) <= 0).mean()),
        "strain_error": float(np.abs(_largest_strain(true_gradient) - _largest_strain(gradient)).mean()),
        "true_motion_mean": float(np.linalg.norm(truth, axis=-1)[tissue].mean()),
    }
    if is_heart:
        start = case.offsets_mm(smooth, np.zeros(3)) + truth[smooth]
        scores |= _wall_strains(gradient, start)
        scores |= {f"true_{name}": value for name, value in _wall_strains(true_gradient, start).items()}
    return scores


def _wall_strains(gradient: np.ndarray, start_mm: np.ndarray) -> dict[str, float]:
    """Mean Green-Lagrange strains of a wall that began around the z axis."""
    outward = np.zeros_like(start_mm)
    outward[:, :2] = start_mm[:, :2] / np.linalg.norm(start_mm[:, :2], axis=1, keepdims=True)
    around = np.zeros_like(outward)
    around[:, 0], around[:, 1] = -outward[:, 1], outward[:, 0]
    forward = np.linalg.pinv(gradient)
    return {
        f"{name}_strain": float(((np.einsum("nij,nj->ni", forward, fibre) ** 2).sum(1).mean() - 1) / 2)
        for name, fibre in (("circumferential", around), ("radial", outward))
    }


def _best_turn(points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """The rotation of the rigid motion that fits best (Kabsch)."""
    centred = points - points.mean(0)
    left, _, right = np.linalg.svd((centred + displacements).T @ centred)
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def _all_frame_scores(case: Case, result: Path) -> dict[str, Any]:
    paths = {frame: result / f"motion/to_reference_{frame:02}.nrrd" for frame in range(1, case.frames)}
    if not all(path.exists() for path in paths.values()):
        return {}
    errors_mm, errors_deg = [], []
    for frame, path in paths.items():
        truth = case.motion(frame)
        tissue = scored_tissue(case, frame, truth)
        true_steps, steps = truth[tissue], case.read_motion(path)[tissue]
        errors_mm.append(float(np.linalg.norm(true_steps - steps, axis=-1).mean()))
        if "rotation_deg" in case.facts:
            points = case.offsets_mm(tissue, np.zeros(3))
            chord = np.linalg.norm(_best_turn(points, true_steps) - _best_turn(points, steps)) / np.sqrt(8)
            errors_deg.append(float(np.degrees(2 * np.arcsin(min(chord, 1)))))
    scores = {"epe_worst_frame": max(errors_mm)}
    return scores | ({"rotation_errors_deg": errors_deg, "rotation_error_deg": max(errors_deg)} if errors_deg else {})


def estimated_series(path: Path) -> dict[str, dict[str, Any]]:
    """The series of a result.json, by the simulator's names for them."""
    info = read_json(path, "Run the reconstruction again.")
    if info.get("status") != "complete":
        raise InputError(f"{path.parent} is unfinished. Run the same reconstruction again to finish it.")
    return {(one["files"] or [one["name"]])[0].split("_")[0]: one for one in info["series"]}


def _parameter_scores(case: Case, path: Path) -> dict[str, float]:
    series, scores = estimated_series(path), {}
    sigmas = case.facts["psf_sigma_mm_xyz"]
    if sigmas and sigmas.keys() == series.keys():
        errors = [np.subtract(series[name]["psf_sigma_mm"], sigma) for name, sigma in sigmas.items()]
        scores["psf_error_mm"] = float(np.abs(errors).max())
    if spacings := [tag["spacing_mm"] for one in series.values() for tag in one["tags"]]:
        scores["tag_spacing_error_percent"] = 100 * max(abs(s / case.facts["tag_spacing_mm"] - 1) for s in spacings)
    return scores

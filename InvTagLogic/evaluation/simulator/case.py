"""Write a case: the scans in tagged/, and what they were made from in truth/."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ...core.errors import InputError
from .body import Body, Snapshot
from .folder import files_to_replace, start_case, write_json
from .head import SHIPPED_HEAD, Head
from .phantoms import Apex, GelCylinder, Ventricle
from .protocol import SeriesPlan, plan_series, ripple
from .scanning import paper_scan, scanner_scan, thick_slices
from .settings import CaseSettings
from .tagging import magnetisation
from .view import View

_PHANTOMS: dict[str, Callable[[CaseSettings], Body]] = {"gel": GelCylinder, "ventricle": Ventricle, "apex": Apex}


def simulate_case(out: Path, settings: CaseSettings, head: Path | None = None, *, overwrite: bool = False) -> Path:
    """Write `out`/tagged and `out`/truth, and return the former. `head` defaults to the shipped one."""
    old_files = files_to_replace(out, overwrite)
    rng = np.random.default_rng(settings.seed)
    body = _make_body(head, settings, rng)
    truth_view, plans = plan_series(settings, rng)
    start_case(out, old_files, asdict(settings))

    shape = tuple(settings.size[::-1])
    shading = (
        1 + settings.shading * ripple(shape, np.random.default_rng([settings.seed, 3])) if settings.shading else None
    )
    middle_lps = body.origin_lps + (np.array(settings.size) - 1) / 2
    times = np.linspace(0, 1, settings.frames)
    for frame, time in enumerate(times):
        truth = body.snapshot(settings.travel(time), truth_view)
        for name, voxels in _truth_volumes(truth, _receive_gain(shading, truth_view)).items():
            image = truth_view.image(voxels.astype(np.float32), body.origin_lps)
            image = thick_slices(image, 0, settings) if settings.slices else image
            sitk.WriteImage(image > 0.95 if name == "wall" else image, str(out / f"truth/{name}_{frame:02}.nrrd"))
        for plan in plans:
            same_view = plan.view.is_whole(shape) and truth_view.is_whole(shape)
            seen = truth if same_view else body.snapshot(settings.travel(time), plan.view)
            start = plan.view.points() + seen.to_reference
            relative = magnetisation(plan.tags, plan.complementary, seen, start, time, settings)
            signal = plan.gain * seen.cine * relative * _receive_gain(shading, plan.view)
            fine = plan.view.image(signal.astype(np.float32), body.origin_lps)
            if settings.scanner:
                scan = scanner_scan(fine, plan.slice_axis, settings, rng)
            else:
                scan = paper_scan(fine, plan.sigmas_mm, settings, rng)
            _misplace(scan, plan.header_error(middle_lps))
            sitk.WriteImage(scan, str(out / f"tagged/{plan.name}_{frame:02}.nii"))

    if isinstance(body, Ventricle):
        write_json(out / "truth/contours.json", body.contours(_slice_heights_mm(out / "truth/cine_00.nrrd")))
    facts = _series_facts(settings, plans, middle_lps) | body.facts([settings.travel(t) for t in times.tolist()])
    write_json(out / "truth/parameters.json", facts)
    return out / "tagged"


def _make_body(head: Path | None, settings: CaseSettings, rng: np.random.Generator) -> Body:
    if settings.body == "head":
        return Head(head or SHIPPED_HEAD, settings, rng)
    if head is not None:
        raise InputError(f"{head} has no use with --body {settings.body}: leave one of them out.")
    return _PHANTOMS[settings.body](settings)


def _receive_gain(shading: np.ndarray | None, view: View) -> np.ndarray | float:
    return 1.0 if shading is None else ndimage.map_coordinates(shading, view.points(), order=1, mode="nearest")


def _truth_volumes(truth: Snapshot, receive_gain: np.ndarray | float) -> dict[str, np.ndarray]:
    volumes = {"cine": truth.cine * receive_gain, "motion": np.moveaxis(truth.to_reference[::-1], 0, -1)}
    return volumes if truth.wall is None else volumes | {"wall": truth.wall}


def _misplace(scan: sitk.Image, error: np.ndarray) -> None:
    scan.SetOrigin(error[:3, :3] @ scan.GetOrigin() + error[:3, 3])
    scan.SetDirection((error[:3, :3] @ np.reshape(scan.GetDirection(), (3, 3))).ravel())


def _slice_heights_mm(path: Path) -> np.ndarray:
    image = sitk.ReadImage(str(path))
    return image.GetOrigin()[2] + image.GetSpacing()[2] * np.arange(image.GetDepth())


def _series_facts(settings: CaseSettings, plans: list[SeriesPlan], middle_lps: np.ndarray) -> dict[str, Any]:
    depth = np.sin(np.radians(settings.tag_flip) / 2) ** 2
    phases = {axis: tag.phase for plan in plans for axis, tag in zip(plan.name, plan.tags, strict=False)}
    return {
        "frames": settings.frames,
        "tag_spacing_mm": plans[0].tags[0].spacing_mm,
        "tag_amplitude": depth,
        "tag_offset": 1 - depth,
        "tag_phase_at_grid_origin": phases,
        "gain": {plan.name: plan.gain for plan in plans},
        "last_frame_contrast": settings.fade,
        "psf_sigma_mm_xyz": None if settings.scanner else {plan.name: plan.sigmas_mm[::-1] for plan in plans},
        "in_plane_only": bool(settings.slices),
        "cspamm": settings.cspamm,
        "series": {plan.name: plan.facts(middle_lps) for plan in plans},
    }

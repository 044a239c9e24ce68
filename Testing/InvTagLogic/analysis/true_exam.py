"""A simulated exam with the results that a faultless solver would give, which cost no reconstruction."""

import json
from dataclasses import replace

import numpy as np
from scipy import ndimage

from InvTagLogic.analysis.strain_maps import StrainMaps
from InvTagLogic.core.geometry import Volume
from InvTagLogic.evaluation.simulator.clinical.case import simulate_protocol
from InvTagLogic.evaluation.simulator.clinical.probes import origins_of
from InvTagLogic.evaluation.simulator.clinical.protocols import plan_acquisition
from InvTagLogic.io.exam_layout import COMPLETE, ExamRecord, PlaneRecord, write_exam
from InvTagLogic.io.savable_result import SavableResult


def write_true_exam(folder, settings):
    """tagged/ and truth/ as the simulator writes them, and result/. Returns the true numbers and the results."""
    simulate_protocol(folder, settings)
    acquisition = plan_acquisition(settings)
    results = {series.name: true_result(acquisition, series) for series in acquisition.series if series.tag_directions}
    for name, result in results.items():
        result.save(folder / "result" / name)
    planes = [PlaneRecord(name, name, "unknown", COMPLETE, [name]) for name in results]
    write_exam(ExamRecord(COMPLETE, planes), folder / "result")
    return json.loads((folder / "truth/parameters.json").read_text()), results


def true_result(acquisition, series):
    """The cine is an untagged scan. Blood and lung move as the nearest tissue does, and have no confidence."""
    grid, heart, times_ms = series.grid, acquisition.body, acquisition.times_ms.tolist()
    points = np.moveaxis(grid.all_positions(), -1, 0)
    untagged = acquisition.scan(replace(series, tag_directions=[]), np.random.default_rng(0))
    to_reference, confidence = [], []
    for time_ms in times_ms:
        tissue = heart.tissue(series.on_body(points), time_ms, 1.0)
        is_tagged = (tissue.density > 0.3) & ~tissue.is_flowing
        moves = (tissue.tagged_at != series.on_body(points)).any(0)
        back = np.moveaxis(origins_of(acquisition, series, points, time_ms) - points, 0, -1) * moves[..., None]
        is_known = is_tagged | heart.in_layer(heart.back(series.on_body(points), time_ms), -0.12, 0)
        nearest = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
        to_reference.append(Volume(ndimage.gaussian_filter(back[tuple(nearest)], (0.5, 0.5, 0, 0)), grid))
        confidence.append(Volume(ndimage.gaussian_filter(is_tagged.astype(np.float32), (1.6, 1.6, 0)), grid))
    cine = [Volume(1000 * untagged[..., n], grid) for n in range(len(times_ms))]
    tags = [
        {"direction_lps": direction.tolist(), "spacing_mm": acquisition.period_mm, "phase_rad": 0.0, "depth": 0.5}
        for direction in series.tag_directions
    ]
    files = [f"IM{n + 1:04}.dcm" for n in range(len(times_ms))]
    info = {"series": [{"name": series.name, "files": files, "tags": tags}], "frame_times_ms": times_ms, "warnings": []}
    result = SavableResult(cine[0], cine, to_reference, [inverted(field) for field in to_reference], info)
    result.confidence = confidence
    info |= {"frames": len(cine), "strain": StrainMaps(result).summary()}
    return result


def inverted(field):
    positions, forwards = field.grid.all_positions(), np.zeros_like(field.voxels)
    for _ in range(20):
        forwards -= 0.6 * (forwards + field.sample(positions + forwards))
    return Volume(forwards, field.grid)

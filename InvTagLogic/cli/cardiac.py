"""`invtag cardiac`: find the left ventricle's wall, and give its strain and twist."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from .result_options import add_table_options, add_to_report, naming, prepare_table, warn_of_verdicts

if TYPE_CHECKING:
    from ..analysis.cardiac.numbers import Heart
    from ..analysis.cardiac.planes import HeartPlane

_PRINTED = {
    "gcs_percent": "GCS {:.1f}%",
    "gls_percent": "GLS {:.1f}%",
    "grs_percent": "GRS {:.1f}%",
    "twist_deg": "twist {:.1f} degrees",
    "torsion_deg_per_cm": "torsion {:.2f} degrees/cm",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="the folder of an exam, or of one result")
    add_table_options(parser)
    parser.add_argument("--find-again", action="store_true", help="replace each wall.seg.nrrd with a wall found anew")
    add = parser.add_argument_group("for one result", "Without curves or --wall, the wall is found.").add_argument
    add("--endo", type=Path, nargs="+", metavar="MRK", help="endocardial curves (.mrk.json), one curve per slice")
    add("--epi", type=Path, nargs="+", metavar="MRK", help="epicardial curves (.mrk.json), one curve per slice")
    add("--wall", type=Path, metavar="LABELS", help="instead of curves: a label map or .seg.nrrd of the wall")
    add("--segment", metavar="NAME", help="the wall's segment name or label value, if the file has several")
    add("--insertion", type=Path, metavar="MRK", help="a point on the right ventricle's anterior insertion")
    add("--level", choices=("basal", "mid", "apical"), help="the slices' level (default: mid, or thirds of a stack)")


def run(args: argparse.Namespace) -> int:
    from ..analysis.cardiac.bullseye import peak_bullseye_png
    from ..analysis.cardiac.folder import save_found_walls
    from ..analysis.cardiac.planes import folder_of
    from ..analysis.cardiac.table import heart_rows
    from ..analysis.cardiac.wall_file import WALL_FILE
    from ..analysis.outputs import prepare_outputs
    from ..analysis.report.exam import render_exam_report
    from ..analysis.report.heart import add_heart
    from ..analysis.tables import write_csv
    from ..io.atomic import atomic_file, write_text
    from ..io.exam_layout import is_exam

    folder = folder_of(args.result)
    heart = _measure(args, folder)
    if not heart.sections:
        raise InputError(
            f"No left ventricle was found in {args.result}, so there are no numbers. If it shows one, draw its wall "
            f"on the first frame and save it as {WALL_FILE} in the plane's folder. {' '.join(heart.warnings)}".strip()
        )
    rows, picture, numbers = heart_rows(heart), args.out.with_suffix(".png"), args.out.with_suffix(".json")
    prepare_table(args)
    written = [args.out, picture, *([numbers] if _is_free_for_numbers(numbers) else [])]
    prepare_outputs(written, args.overwrite)
    walls = save_found_walls(heart)
    write_csv(rows, args.out)
    with atomic_file(picture) as stream:
        stream.write(peak_bullseye_png(heart))
    if numbers in written:
        write_text(json.dumps(heart.document(), indent=1) + "\n", numbers)
    else:
        print(f"warning: {numbers} holds something else, and was left. Give --out another name.", file=sys.stderr)
    for note in heart.warnings:
        print(f"note: {note}", file=sys.stderr)
    print_numbers(heart.global_numbers)
    if not is_exam(folder):
        warn_of_verdicts(heart.planes[0].result.info)
        if heart.sections[0].is_ring:
            peak = min((row for row in rows if row.aha == 0), key=lambda row: row.circumferential)
            print(
                f"End-systole is frame {peak.frame}: circumferential strain {peak.circumferential:.3f} "
                f"(mid-wall {peak.midwall_circumferential:.3f}), radial strain {peak.radial:.3f}, "
                f"rotation {peak.rotation_deg:.1f} degrees. These strains are Green-Lagrange."
            )
    print("\n".join(f"Wrote {path}" for path in (*walls, *written)))

    def update(report: Path) -> None:
        if not is_exam(folder):
            return add_heart(report, heart)
        try:
            write_text(render_exam_report(folder, heart), report)
        except OSError as error:
            raise InputError(f"{report} cannot be updated ({error.strerror}). Check its folder.") from error

    add_to_report(args, update)
    return 0


def print_numbers(numbers: dict[str, float | None]) -> None:
    print(", ".join(_PRINTED[name].format(value) for name, value in numbers.items() if value is not None))


def _is_free_for_numbers(path: Path) -> bool:
    """Its name follows from the table's, so --overwrite must not cost a result.json or another file of the user's."""
    try:
        return not path.exists() or "gcs_percent" in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def _measure(args: argparse.Namespace, folder: Path) -> Heart:
    from ..analysis.cardiac.folder import measure_heart, measure_planes
    from ..analysis.cardiac.planes import open_planes
    from ..analysis.markups import Markups
    from ..io.exam_layout import is_exam

    given = [f"--{name}" for name in ("endo", "epi", "wall", "segment", "insertion", "level") if getattr(args, name)]
    if not given:
        return measure_heart(folder, args.find_again)
    if is_exam(folder):
        raise InputError(f"{given[0]} is for one plane, and {folder} is an exam. Give that plane's folder.")
    (plane,) = open_planes(folder)
    plane.level = args.level
    if args.insertion:
        plane.insertion_mm, *others = (point for points in Markups.read(args.insertion).points_mm for point in points)
        if others:
            raise InputError(f"{args.insertion} holds several points. Keep only the anterior insertion.")
    files = _take_given_wall(args, plane)
    with naming(*files or [args.result]):
        return measure_planes([plane], find_again=args.find_again)


def _take_given_wall(args: argparse.Namespace, plane: HeartPlane) -> list[Path]:
    """The files that it came from."""
    from ..analysis.cardiac.folder import take_wall_from
    from ..analysis.cardiac.wall import Wall
    from ..analysis.markups import Markups

    if not (args.endo or args.epi or args.wall or args.segment):
        return []
    if args.endo and args.epi and not args.wall:
        files = [*args.endo, *args.epi]
        endo, epi = ([c for file in kind for c in Markups.read(file).points_mm] for kind in (args.endo, args.epi))
        with naming(*files):
            plane.wall = Wall.from_contours(endo, epi)
    elif args.wall and not (args.endo or args.epi):
        files = [args.wall]
        take_wall_from(args.wall, plane, args.segment)
        if plane.wall is None:
            raise InputError(f"{args.wall} has no labelled voxel in the wall. Draw it on the first frame.")
    else:
        raise InputError("Give either --endo and --epi, or --wall, or none of them.")
    plane.source = "given"
    return files

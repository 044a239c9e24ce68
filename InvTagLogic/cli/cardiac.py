"""`invtag cardiac`: strain and rotation of the left ventricle's wall."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from .result_options import add_table_options, add_to_report, naming, prepare_table, warn_of_verdicts

if TYPE_CHECKING:
    from ..analysis.cardiac.wall import Wall


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result folder")
    add = parser.add_argument
    add("--endo", type=Path, nargs="+", metavar="MRK", help="endocardial curves (.mrk.json), one curve per slice")
    add("--epi", type=Path, nargs="+", metavar="MRK", help="epicardial curves (.mrk.json), one curve per slice")
    add("--wall", type=Path, metavar="LABELS", help="instead of curves: a label map or .seg.nrrd of the wall")
    add("--segment", metavar="NAME", help="the wall's segment name or label value, if the file has several")
    add("--insertion", type=Path, metavar="MRK", help="a point on the right ventricle's anterior insertion")
    add("--level", choices=("basal", "mid", "apical"), help="the slices' level (default: mid, or thirds of a stack)")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    from ..analysis.cardiac.bullseye import bullseye_png
    from ..analysis.cardiac.strain import cardiac_strain
    from ..analysis.markups import Markups
    from ..analysis.outputs import prepare_outputs
    from ..analysis.report.page import add_cardiac
    from ..analysis.tables import write_csv
    from ..io.result_folder import load_result

    result, wall, insertion_mm = load_result(args.result), _read_wall(args), None
    if args.insertion:
        insertion_mm, *others = (point for points in Markups.read(args.insertion).points_mm for point in points)
        if others:
            raise InputError(f"{args.insertion} holds several points. Keep only the anterior insertion.")
    with naming(*([args.wall] if args.wall else args.endo + args.epi)):
        strain = cardiac_strain(result, wall, insertion_mm, args.level)
    prepare_table(args)
    picture = args.out.with_suffix(".png")
    prepare_outputs([picture], args.overwrite)
    write_csv(strain.rows, args.out)
    picture.write_bytes(bullseye_png(strain))
    for note in strain.notes:
        print(f"note: {note}", file=sys.stderr)
    warn_of_verdicts(result.info)
    peak = next(row for row in strain.rows if row.aha == 0 and row.frame == strain.peak_frame)
    print(
        f"End-systole is frame {peak.frame}: circumferential strain {peak.circumferential:.3f} "
        f"(mid-wall {peak.midwall_circumferential:.3f}), radial strain {peak.radial:.3f}, "
        f"rotation {peak.rotation_deg:.1f} degrees.\nWrote {args.out} and {picture}"
    )
    add_to_report(args, lambda report: add_cardiac(report, strain))
    return 0


def _read_wall(args: argparse.Namespace) -> Wall:
    from ..analysis.cardiac.wall import Wall
    from ..analysis.labels import read_regions
    from ..analysis.markups import Markups

    if args.endo and args.epi and not args.wall:
        endo, epi = ([c for file in files for c in Markups.read(file).points_mm] for files in (args.endo, args.epi))
        with naming(*args.endo, *args.epi):
            return Wall.from_contours(endo, epi)
    if not args.wall or args.endo or args.epi:
        raise InputError("Give either --endo and --epi, or --wall.")
    regions = read_regions(args.wall)
    chosen = [r for r in regions if args.segment is None or r.name in (args.segment, f"label {args.segment}")]
    if len(chosen) != 1:
        names = ", ".join(repr(region.name) for region in regions)
        raise InputError(f"{args.wall} holds {names}. Name the one that is the wall with --segment.")
    with naming(args.wall):
        return Wall.from_mask(chosen[0].mask)

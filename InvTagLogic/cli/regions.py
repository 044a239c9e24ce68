"""`invtag regions`: curves over time for the regions of a segmentation."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from .result_options import add_table_options, add_to_report, naming, prepare_table, warn, warn_of_verdicts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result folder")
    parser.add_argument("labels", type=Path, help="a label map or a .seg.nrrd segmentation, drawn on the first frame")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    from ..analysis.labels import read_regions
    from ..analysis.regions import region_curves
    from ..analysis.tables import write_csv
    from ..io.result_folder import load_result

    result = load_result(args.result)
    regions = read_regions(args.labels, result, warn)
    with naming(args.labels):
        rows = region_curves(result, regions)
    prepare_table(args)
    write_csv(rows, args.out)
    for name in dict.fromkeys(row.region for row in rows if row.frame == 0 and not row.volume_ml):
        print(f"warning: the region {name!r} holds no tissue, so its cells are empty.", file=sys.stderr)
    warn_of_verdicts(result.info)
    print(f"Wrote {args.out}")
    from ..analysis.report.page import add_regions  # slow to import, which a refusal should not wait for

    add_to_report(args, lambda report: add_regions(report, rows))
    return 0

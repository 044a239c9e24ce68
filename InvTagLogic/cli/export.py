"""`invtag export`: write a result for ParaView, as a movie, or as DICOM."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from .result_options import warn_of_verdicts

if TYPE_CHECKING:
    from ..analysis.cardiac.numbers import Heart


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, help="the folder of an exam, or of one result")
    add("--out", type=Path, required=True, metavar="PATH", help="the folder to write, or the movie (.gif or .mp4)")
    add("--format", choices=("paraview", "movie", "dicom"), help="default: movie for such a name, or else paraview")
    add("--scans", type=Path, nargs="+", default=[], metavar="PATH", help="dicom: the scans that were reconstructed")
    add("--files-from", type=Path, metavar="LIST", help="dicom: a text file with the path of a scan on each line")
    add("--overwrite", action="store_true", help="replace files that exist")


def run(args: argparse.Namespace) -> int:
    from ..analysis.cardiac.planes import folder_of

    kind = args.format or ("movie" if args.out.suffix.lower() in (".gif", ".mp4") else "paraview")
    if (kind == "dicom") != bool(args.scans or args.files_from):
        raise InputError("--format dicom and --scans go together: the scans name the patient and the study.")
    {"paraview": _paraview, "movie": _movie, "dicom": _dicom}[kind](args, folder_of(args.result))
    return 0


def _paraview(args: argparse.Namespace, folder: Path) -> None:
    from ..analysis.cardiac.planes import open_planes
    from ..analysis.paraview import export_paraview

    for plane in open_planes(folder):
        series = export_paraview(plane.result, args.out / (plane.folder or folder).relative_to(folder), args.overwrite)
        warn_of_verdicts(plane.result.info)
        print(f"Open {series} or {series.with_name('cine.pvd')} in ParaView.")


def _movie(args: argparse.Namespace, folder: Path) -> None:
    from ..analysis.movie import check_movie_name, write_movie
    from ..analysis.outputs import prepare_outputs

    check_movie_name(args.out)
    heart = _heart_if_any(folder)
    prepare_outputs([args.out], args.overwrite)
    write_movie(heart, args.out)
    print(f"Wrote {args.out}")


def _dicom(args: argparse.Namespace, folder: Path) -> None:
    from ..analysis.dicom_export import export_dicom

    scans = list(args.scans)
    if args.files_from:
        try:
            scans += [Path(line) for line in args.files_from.read_text("utf-8-sig").splitlines() if line.strip()]
        except (OSError, ValueError) as error:
            raise InputError(f"{args.files_from} cannot be read as UTF-8 text. Check the path.") from error
    series = export_dicom(_heart_if_any(folder), scans, args.out, args.overwrite)
    print(f"Wrote {len(series)} series into {args.out}. They hold the patient's name and number.")


def _heart_if_any(folder: Path) -> Heart:
    from ..analysis.cardiac.folder import is_worth_measuring, measure_planes
    from ..analysis.cardiac.numbers import Heart
    from ..analysis.cardiac.planes import open_planes

    planes = open_planes(folder)
    heart = measure_planes([plane for plane in planes if is_worth_measuring(plane)])
    return Heart(planes, heart.sections, heart.notes)

"""Time `invtag inspect` on a large export, and on a tenth of it.

    invtag simulate --protocol exam CASE
    python tools/measure_inspect.py CASE/tagged SCRATCH

The export is the simulated exam, and copies of one of its series at other places until there are enough images.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import generate_uid

_PLACES = 60


def write_copies(series: Path, folder: Path, numbers: range, uid_per_image: bool) -> None:
    """Slices 10 mm apart. Once all places are taken, they are scanned again."""
    images = [pydicom.dcmread(file) for file in sorted(series.iterdir())]
    origin_mm = np.array(images[0].ImagePositionPatient, float)
    normal = np.cross(*np.reshape(np.array(images[0].ImageOrientationPatient, float), (2, 3)))
    noise = np.random.default_rng(numbers.start)
    for number in numbers:
        (folder / str(number)).mkdir(parents=True)
        position_mm, uid = origin_mm + (40 + 10 * (number % _PLACES)) * normal, generate_uid()
        for frame, image in enumerate(images):
            image.SeriesNumber, image.SeriesDescription = 100 + number, f"cine {chr(65 + number % 26)}"
            image.SeriesInstanceUID, image.SOPInstanceUID = generate_uid() if uid_per_image else uid, generate_uid()
            image.ImagePositionPatient = [f"{mm:.4f}" for mm in position_mm]
            pixels = np.frombuffer(image.PixelData, np.uint16)
            image.PixelData = (pixels ^ noise.integers(0, 4, pixels.size, np.uint16)).tobytes()
            image.save_as(folder / str(number) / f"{frame}.dcm")


def measure(*folders: Path) -> str:
    began = time.monotonic()
    command = [sys.executable, "-m", "InvTagLogic", "inspect", *map(str, folders), "--json"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE)
    assert process.stdout
    facts = json.loads(process.stdout.read())
    usage = os.wait4(process.pid, 0)[2]
    images = sum(1 for folder in folders for _ in folder.rglob("*.dcm"))
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return (
        f"{images} images, {len(facts['planes'])} planes, {len(facts['left_out'])} series left out: "
        f"{time.monotonic() - began:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of CPU, {megabytes:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("exam", type=Path)
    parser.add_argument("scratch", type=Path, help="gets the copies, or holds those of an earlier run")
    parser.add_argument("--images", type=int, default=5000)
    parser.add_argument("--copy", default="untagged", help="the series to copy; sa_mid makes them all tagged")
    parser.add_argument("--uid-per-image", action="store_true", help="as after some anonymisers")
    args = parser.parse_args()
    held, each = (sum(1 for _ in folder.rglob("*.dcm")) for folder in (args.exam, args.exam / args.copy))
    tenth, whole = ((images - held) // each for images in (args.images // 10, args.images))
    folders = [args.exam]
    for name, numbers in (("tenth", range(tenth)), ("rest", range(tenth, whole))):
        folders.append(args.scratch / name)
        if not folders[-1].exists():
            write_copies(args.exam / args.copy, folders[-1], numbers, args.uid_per_image)
        print(measure(*folders), flush=True)


if __name__ == "__main__":
    main()

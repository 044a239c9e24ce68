"""A movie of the cine with strain: in the wall of a heart, and in all tissue of anything else."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.colors import Colormap
from PIL import Image, ImageDraw, ImageFont

from ..core.errors import InputError
from ..io.atomic import atomic_file
from .cardiac.bullseye import FULL_SCALE_PERCENT, STRAIN_COLOURS
from .cardiac.numbers import Heart
from .cardiac.pictures import own_frames, views_of
from .cardiac.planes import HeartPlane
from .report.planes import Plane
from .strain_maps import StrainMaps
from .tissue import nearest_values

PIXELS, BAR = 320, 56
TISSUE_COLOURS = colormaps["inferno"]
FRAME_MS = 100
"""A heart plays at under half its speed."""
Tile = tuple[str, Image.Image]


def check_movie_name(path: Path) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"{path} is not the name of a movie. End it in .gif or .mp4.")
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError(f"{path} needs the program ffmpeg, which is not on the PATH. Install it, or write a .gif.")


def write_movie(heart: Heart, path: Path) -> None:
    check_movie_name(path)
    frames = _wall_frames(heart) if heart.sections else _tissue_frames(heart.planes)
    with atomic_file(path) as stream:
        if path.suffix.lower() == ".mp4":
            stream.write(_as_mp4(frames, path))
        else:
            palette = _palette(frames, STRAIN_COLOURS if heart.sections else TISSUE_COLOURS)
            frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
            frames[0].save(stream, "gif", save_all=True, append_images=frames[1:], duration=FRAME_MS, loop=0)


def _wall_frames(heart: Heart) -> list[Image.Image]:
    views = views_of(heart, PIXELS)
    title = " and ".join(dict.fromkeys(view.section.along for view in views)).capitalize() + " strain (%)"
    frames = []
    for n in range(heart.frame_count):
        tiles = [(view.caption, view.with_strain(own_frames(heart, view.section.plane)[n])) for view in views]
        frames.append(
            _sheet(tiles, title, STRAIN_COLOURS, (-FULL_SCALE_PERCENT, FULL_SCALE_PERCENT), _when(heart.times_ms, n))
        )
    return frames


def _tissue_frames(planes: Sequence[HeartPlane]) -> list[Image.Image]:
    """A slice as it is, and a volume in its three middle planes."""
    if not planes or any("strain" not in plane.result.info for plane in planes):
        raise InputError("There is no strain to show. Give the --out folder of a finished `invtag reconstruct`.")
    high = max(plane.result.info["strain"]["measures"]["max_principal"]["range"][1] for plane in planes) or 0.02
    colours, maps = TISSUE_COLOURS, [StrainMaps(plane.result) for plane in planes]
    shortest = min((plane.result for plane in planes), key=lambda result: len(result.cine))
    frames = []
    for n in range(len(shortest.cine)):
        tiles = []
        for plane, strain in zip(planes, maps, strict=True):
            cine, values, mask = plane.result.cine[n], strain.scalar("max_principal", n), strain.mask(n)
            for axis in (2, 1, 0) if strain.flat_axis is None else (strain.flat_axis,):
                cut = Plane.through(cine.grid, axis, cine.grid.centre_mm)
                at = cut.pixels(PIXELS).all_positions()[:, :, 0]
                grey = np.nan_to_num(cine.sample(at))
                grey = np.clip(grey / max(np.percentile(grey, 99.5), 1e-30), 0, 1)[..., None]
                share = 0.5 * nearest_values(mask, at)[..., None]
                mixed = (1 - share) * grey + share * colours(values.sample(at) / high)[..., :3]
                caption = cut.name if strain.flat_axis is None else plane.name
                tiles.append((caption, Image.fromarray((255 * mixed).astype(np.uint8))))
        when = _when(shortest.info.get("frame_times_ms"), n)
        frames.append(_sheet(tiles, "Largest principal strain", colours, (0, high), when))
    return frames


def _when(times_ms: Sequence[float] | np.ndarray | None, frame: int) -> str:
    return f"frame {frame}" if times_ms is None else f"{times_ms[frame]:.0f} ms"


def _sheet(tiles: Sequence[Tile], title: str, colours: Colormap, ends: tuple[float, float], when: str) -> Image.Image:
    columns = min(len(tiles), 3 if len(tiles) != 4 else 2)
    rows = -(-len(tiles) // columns)
    sheet = Image.new("RGB", (columns * PIXELS, rows * PIXELS + BAR))
    draw, font = ImageDraw.Draw(sheet), ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 13)
    for n, (caption, tile) in enumerate(tiles):
        left, top = n % columns * PIXELS, n // columns * PIXELS
        sheet.paste(tile, (left + (PIXELS - tile.width) // 2, top + (PIXELS - tile.height) // 2))
        draw.text(
            (left + 6, top + 4), " ".join(caption.split())[-42:], "white", font, stroke_width=2, stroke_fill="black"
        )
    top = rows * PIXELS
    sheet.paste(Image.fromarray(colours(np.tile(np.linspace(0, 1, 160), (12, 1)), bytes=True)[..., :3]), (44, top + 32))
    draw.text((6, top + 8), title, "white", font)
    draw.text((38, top + 38), f"{ends[0]:g}".replace("-", "−"), "white", font, "rm")
    draw.text((210, top + 38), f"{ends[1]:g}", "white", font, "lm")
    draw.text((sheet.width - 6, top + 38), when, "white", font, "rm")
    return sheet


def _palette(frames: Sequence[Image.Image], colours: Colormap) -> Image.Image:
    """One for all frames, so that a colour keeps its strain: the greys, the colour bar, and what mixing them gave."""
    seen = {rgb for frame in frames for _, rgb in frame.getcolors(frame.width * frame.height) or ()}
    swatch = Image.fromarray(np.array(sorted(seen), np.uint8)[None]).quantize(128)
    scales = (scale(np.linspace(0, 1, 64), bytes=True)[:, :3] for scale in (colormaps["gray"], colours))
    swatch.putpalette([*np.concatenate(list(scales)).ravel().tolist(), *(swatch.getpalette() or ())])
    return swatch


def _as_mp4(frames: Sequence[Image.Image], path: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        movie, size = Path(folder, "movie.mp4"), "{}x{}".format(*frames[0].size)
        source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", f"{1000 / FRAME_MS:g}", "-i", "-"]
        command = [str(shutil.which("ffmpeg")), "-loglevel", "error", *source, "-pix_fmt", "yuv420p", str(movie)]
        done = subprocess.run(command, input=b"".join(frame.tobytes() for frame in frames), capture_output=True)
        if done.returncode:
            raise InputError(
                f"ffmpeg could not make {path} ({done.stderr.decode(errors='replace').strip()}). Write a .gif."
            )
        return movie.read_bytes()

"""Arrays as data URIs."""

from __future__ import annotations

from base64 import b64encode
from dataclasses import dataclass
from functools import cache
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

LEVELS = 63
"""Of a map: finer steps do not show, and pack badly."""
LINE_COLOUR = (255, 196, 0)


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{b64encode(content).decode()}"


def grey(values: np.ndarray, white: float) -> str:
    levels = np.clip(np.nan_to_num(values) * (255 / max(white, 1e-30)), 0, 255).astype(np.uint8)
    return _encoded(Image.fromarray(levels), "jpeg", quality=85)


def enlarged(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """By linear interpolation, over the same area."""
    image = Image.fromarray(values.astype(np.float32))
    return np.asarray(image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def lines(mask: np.ndarray) -> str:
    image = Image.fromarray(mask.astype(np.uint8))
    image.putpalette([0, 0, 0, *LINE_COLOUR])
    return _encoded(image, "png", transparency=0, compress_level=3)


def arrows(tips_mm: np.ndarray, lengths_mm: np.ndarray, size_mm: np.ndarray) -> str:
    """Positions are complex: rightwards plus i downwards from the picture's corner."""
    stroke = size_mm.max() / 260
    heads = lengths_mm * np.minimum(0.5, 4 * stroke / np.maximum(np.abs(lengths_mm), 1e-9))
    corners = np.stack([tips_mm - lengths_mm, tips_mm, tips_mm - heads * (1 + 0.5j), tips_mm - heads * (1 - 0.5j)], 1)
    path = "".join(
        "M{0} {1}M{2} {1} {3}".format(*(f"{point.real:.1f},{point.imag:.1f}" for point in arrow)) for arrow in corners
    )
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size_mm[1]:.1f} {size_mm[0]:.1f}">'
        f'<path d="{path}" fill="none" stroke="#fff" stroke-width="{stroke:.2f}" stroke-linecap="round"/></svg>'
    )
    return data_uri(svg.encode(), "svg+xml")


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    colormap: str

    @property
    def css(self) -> str:
        stops = ",".join(f"rgb({r},{g},{b})" for r, g, b in _palette(self.colormap, 13))
        return f"linear-gradient(to right,{stops})"

    def paint(self, values: np.ndarray, mask: np.ndarray) -> str:
        """Clear outside the mask."""
        share = np.clip(np.nan_to_num((values - self.low) / (self.high - self.low)), 0, 1)
        image = Image.fromarray(((1 + np.rint(share * (LEVELS - 1))) * mask).astype(np.uint8))
        image.putpalette([0, 0, 0, *_palette(self.colormap, LEVELS).ravel().tolist()])
        return _encoded(image, "png", transparency=0, compress_level=3)


@cache
def _palette(colormap: str, count: int) -> np.ndarray:
    return colormaps[colormap](np.linspace(0, 1, count), bytes=True)[:, :3]


def _encoded(image: Image.Image, kind: str, **options: Any) -> str:
    stream = BytesIO()
    image.save(stream, kind, **options)
    return data_uri(stream.getvalue(), kind)

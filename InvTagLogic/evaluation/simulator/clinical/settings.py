"""What a protocol's case is made of. Each field is also a flag of `invtag simulate --protocol`."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from ....core.errors import InputError
from ..settings import check_option, option

PLANES = ("sa_base", "sa_mid", "sa_apex", "la_4ch", "la_2ch")
OFF_HEART = "off_heart"
"""A further plane, through the liver and the chest wall alone."""
PROTOCOL_DEFAULTS: dict[str, dict[str, Any]] = {
    "exam": {},
    "heart3d": {"frame_ms": 34.0, "view_mm": 108.0, "tag_mm": 14.0, "noise": 0.025},
    "brain": {"frames": 10, "frame_ms": 18.0, "view_mm": 240.0, "tag_mm": 8.0, "noise": 0.012},
}
QUICK_DEFAULTS: dict[str, dict[str, Any]] = {
    "exam": {"frames": 9, "view_mm": 130.0},
    "heart3d": {"frames": 6, "frame_ms": 60.0, "coarse": True},
    "brain": {"frames": 4, "coarse": True},
}
_ONLY_FOR = {
    "planes": ("exam",),
    "line_tags": ("exam",),
    "untagged": ("exam",),
    "weak_sector": ("exam", "heart3d"),
    "thin_atrium": ("exam", "heart3d"),
    "lines": ("brain",),
    "coarse": ("heart3d", "brain"),
}


@dataclass(frozen=True)
class ProtocolSettings:
    protocol: str = option("exam", "a scanner's protocol, in place of the paper's", choices=(*PROTOCOL_DEFAULTS,))
    seed: int = option(0, "draws the body, its motion, the breath-holds and the noise", 0)
    frames: int = option(20, "number of frames", 2, 100)
    frame_ms: float = option(41.0, "time between frames; heart3d has 34 and brain 18", 5, 400)
    view_mm: float = option(350.0, "field of view along the readout; heart3d has 108 and brain 240", 80, 500)
    tag_mm: float = option(6.0, "tag spacing", 2)
    noise: float = option(0.016, "standard deviation, where muscle is near 0.8", 0)
    planes: tuple[str, ...] = field(
        default=PLANES, metadata={"help": "exam: the planes to scan", "choices": (*PLANES, OFF_HEART)}
    )
    line_tags: bool = option(False, "exam: two series of lines for each plane, in place of a grid")
    untagged: bool = option(True, "exam: add an untagged series, of sa_mid or else of the first plane")
    weak_sector: bool = option(False, "hearts: a part of the wall hardly contracts")
    thin_atrium: bool = option(False, "hearts: beyond the base the wall is 2 mm thin, and not the ventricle's own")
    lines: int = option(24, "brain: phase encodings", 4, 80)
    coarse: bool = option(False, "heart3d and brain: voxels twice as large; brain also keeps its 4 middle slices only")

    @staticmethod
    def of(protocol: str = "exam", *, quick: bool = False, **changes: Any) -> ProtocolSettings:
        """A protocol's usual settings, or its small and quick ones, with some changed."""
        usual = PROTOCOL_DEFAULTS.get(protocol, {}) | (QUICK_DEFAULTS.get(protocol, {}) if quick else {})
        return ProtocolSettings(protocol=protocol, **(usual | changes))

    def __post_init__(self) -> None:
        object.__setattr__(self, "planes", tuple(self.planes))
        if not self.planes:
            raise InputError(f"--planes is empty: choose from {', '.join(PLANES)}.")
        for one in fields(self):
            value = getattr(self, one.name)
            for part in value if one.name == "planes" else [value]:
                check_option(one.name, part, one.default, one.metadata)
            if self.protocol not in _ONLY_FOR.get(one.name, PROTOCOL_DEFAULTS) and value != one.default:
                flag = "--" + one.name.replace("_", "-")
                raise InputError(f"{flag} has no use with --protocol {self.protocol}: leave it out.")

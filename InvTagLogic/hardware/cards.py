"""The graphics cards that are there, whatever torch makes of them, and the build of torch that each needs.

Slicer asks this before any package is installed, so it uses the standard library alone.
"""

from __future__ import annotations

import platform
import subprocess
import sys
from dataclasses import dataclass
from functools import cache

TORCH_INDEX = "https://download.pytorch.org/whl"
# From PyTorch's CUDA support matrix and NVIDIA's release notes: the compute capabilities, and the oldest driver.
CUDA_BUILDS = {
    "cu130": (7.5, 99.0, 580),
    "cu126": (5.0, 9.0, 528),
    "cu128": (7.5, 12.0, 570),
    "cu118": (5.0, 9.0, 452),
}


@dataclass(frozen=True)
class Card:
    name: str
    driver: str
    memory_gb: float | None
    capability: float | None
    """None where the driver is too old to tell, which only cards up to 8.6 can have."""

    @property
    def builds(self) -> list[str]:
        """Those that run on it with its driver, the best first."""
        capability, driver = self.capability or 5.0, _number(self.driver.partition(".")[0]) or 0
        return [
            name for name, (low, high, least) in CUDA_BUILDS.items() if low <= capability <= high and driver >= least
        ]


@cache
def nvidia_cards() -> tuple[Card, ...]:
    for fields in ("name,driver_version,memory.total,compute_cap", "name,driver_version,memory.total"):
        lines = _output("nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader,nounits").splitlines()
        rows = [[*map(str.strip, line.rsplit(",", fields.count(","))), ""] for line in lines]
        if rows := [row for row in rows if len(row) > fields.count(",") + 1]:
            return tuple(Card(row[0], row[1], _number(row[2], 2**20 / 1e9), _number(row[3])) for row in rows)
    return ()


@cache
def is_translated() -> bool:
    """Whether this is an Intel program on Apple silicon, as Slicer is there."""
    return sys.platform == "darwin" and _output("/usr/sbin/sysctl", "-n", "sysctl.proc_translated").strip() == "1"


def has_apple_gpu() -> bool:
    return sys.platform == "darwin" and (platform.machine() == "arm64" or is_translated())


def cuda_remedy(card: Card, cuda_version: str | None) -> str:
    """What to do about a card that fails with the torch that was built for `cuda_version`, or for no CUDA."""
    if card.capability is not None and card.capability < min(low for low, _, _ in CUDA_BUILDS.values()):
        return "The card is too old for any current PyTorch. Use the CPU."
    if not card.builds:
        return f"Update the NVIDIA driver: {card.driver} is too old for this card's PyTorch."
    if cuda_version and f"cu{cuda_version.replace('.', '')}" in card.builds:
        return "Close other programs that use the card, or update the NVIDIA driver and restart the computer."
    build = card.builds[0]
    return (
        f"Install the {build} build of PyTorch: in Slicer press Install under Set-up, or run: "
        f"pip install --force-reinstall torch --index-url {TORCH_INDEX}/{build}"
    )


def _number(text: str, unit: float = 1.0) -> float | None:
    try:
        return float(text) * unit
    except ValueError:  # such as "[N/A]"
        return None


def _output(*command: str) -> str:
    no_window = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    try:
        return subprocess.check_output(
            command, stderr=subprocess.DEVNULL, text=True, errors="replace", timeout=20, creationflags=no_window
        )
    except (OSError, subprocess.SubprocessError):
        return ""

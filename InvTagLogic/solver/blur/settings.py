"""Settings of the step that fits the blur."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BlurSettings:
    calibration_side: int = 52
    """In voxels, of the block in which blur and noise are fitted."""
    calibration_steps: int = 6

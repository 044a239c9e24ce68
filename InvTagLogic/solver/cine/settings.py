"""Settings of the result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ResultSettings:
    motion_mm: float = 2.0
    """The pitch at which a volume's motion and strain are stored."""
    fine_checks: bool = True
    """Whether the checks always use the full model, or only where the low-passed one raises a doubt."""

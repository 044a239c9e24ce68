"""Settings of the steps that estimate the anatomy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AnatomySettings:
    first_rounds: int = 3
    """Of three least-squares steps each, for the anatomy of the first frame."""
    refit_rounds: int = 6
    """Of least-squares steps and one denoising each, for the anatomy of all frames. A tuned prior halves both."""
    refit_steps: int = 2
    first_sigma: float = 0.09
    last_sigma: float = 0.05
    prior_weight: float = 1.0
    anatomy_frames: int = 6
    """At most so many frames, evenly spread, go into the anatomy."""

    @property
    def guided_steps(self) -> tuple[int, ...]:
        """The least-squares steps in each round with a tuned prior."""
        return ((self.refit_steps + 1) // 2,) * ((self.refit_rounds + 1) // 2)

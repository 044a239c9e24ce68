"""Settings of the paper's steps. The defaults are the paper's own, where it gives them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaperSettings:
    loops: int = 4
    """The paper's L."""
    pad: bool = True
    """Whether a smaller volume is padded to the paper's 192 x 224 x 192. A larger one is always cropped."""
    population: int = 30
    generations: int = 200
    tolerance: float = 0.01
    ddim_steps: int = 256
    rho: float = 100.0
    rho_power: float = 0.5
    network_layers: int = 3
    network_width: int = 128
    adam_steps: int = 2000
    learning_rate: float = 5e-4
    estimate_psf: bool = True
    estimate_fading: bool = True
    joint_adam: bool = False

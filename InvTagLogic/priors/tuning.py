"""Go on training a diffusion network on what the solver really hands it, while it keeps denoising."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..optim.soap import Soap
from . import training
from .guidance import Guidance
from .network import Convolution, DiffusionUNet, GuidedUNet
from .patches import PatchSource
from .prior import GuidedPrior
from .training import Training, TrainingSettings, denoising_loss
from .variants import varied

BLOCK_MARGIN = 16
"""A solved block is so many voxels wider than the patches that are cut from it."""
STEPS_PER_BLOCK, VALIDATION_STEPS = 7, 28
DENOISED_SIDE, DENOISING_WEIGHT, ERROR_WEIGHT = 32, 0.4, 0.1
RATE_SHARE = 0.6
"""Of the learning rate from scratch."""
LESION_WEIGHT = 5.0
"""Of a voxel in or beside a lesion. Those are few, and a plain mean square would spend little on their edges."""
LEAST_ERROR = 0.008
"""Each example counts by its gain in dB. One that is nearly all air would otherwise count for most."""


@dataclass(frozen=True, eq=False)
class Example:
    guidance: Guidance
    sigma: float
    truth: Tensor
    mean_square_error: float
    """Of the network that was in the solver at the time."""
    lesions: Tensor | None = None


Rehearse = Callable[[Tensor, GuidedPrior, np.random.Generator], list[Example]]
"""Simulates scans of an anatomy and solves them with a prior. It gives an example for each round."""


class Tuning(Training):
    """After each checkpoint, the network as it then is solves new scans, and those are what it learns from next.

    So it meets the errors that its own earlier rounds leave (Ross et al., 2011), with no gradient through the solver.
    """

    network: GuidedUNet

    def __init__(
        self,
        start: DiffusionUNet,
        rehearse: Rehearse,
        sources: tuple[PatchSource, PatchSource],
        settings: TrainingSettings,
        device: torch.device,
    ) -> None:
        self._start, self._rehearse = start, rehearse
        super().__init__(*sources, replace(settings, learning_rate=RATE_SHARE * settings.learning_rate), device)
        self._identity += hashlib.sha256(b"".join(p.numpy().tobytes() for p in start.state_dict().values())).hexdigest()
        self._examples: list[Example] = []

    def _first_network(self) -> DiffusionUNet:
        return GuidedUNet.around(self._start)

    def _new_optimisers(self) -> list[torch.optim.Optimizer]:
        """What a fit lacks is faint beside its broad shapes. Whitening a kernel's taps and channels brings it out."""
        layers = [layer for layer in self.network.modules() if isinstance(layer, Convolution)]
        kernels = [{"params": [one.kernel], "shape": (len(one.kernel), one.size**3, -1)} for one in layers]
        others = [weights for name, weights in self.network.named_parameters() if not name.endswith("kernel")]
        return [Soap(kernels), torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0)]

    @torch.no_grad()
    def _solved(self, source: PatchSource, steps: int, rng: np.random.Generator) -> list[Example]:
        prior, side = GuidedPrior(self.network, self._device), self._settings.patch + BLOCK_MARGIN
        examples = []
        for _ in range(-(-steps // STEPS_PER_BLOCK)):
            block, lesions = (part.to(self._device) for part in varied(source.batch(1, side, rng)[0, 0], rng))
            examples += [replace(example, lesions=lesions) for example in self._rehearse(block, prior, rng)]
        return examples

    def _take_step(self) -> None:
        if self.step % training.CHECKPOINT_EVERY == 0:
            steps = min(training.CHECKPOINT_EVERY, self._settings.steps - self.step)
            self._examples = self._solved(
                self._source, steps, np.random.default_rng([self._settings.seed, self.step, 1])
            )
        super()._take_step()

    def _loss(self, source: PatchSource, rng: np.random.Generator) -> Tensor:
        pool, size = self._examples, self._settings.patch
        examples = [pool[n] for n in rng.integers(len(pool), size=self._settings.batch)]
        cuts, firmness = (torch.stack(parts) for parts in zip(*(_cut(one, size, rng) for one in examples), strict=True))
        sigma = cuts.new_tensor([one.sigma for one in examples])
        mean, error = self.network.restore(cuts[:, 2:], firmness, sigma, self._precision)
        squares = (mean - cuts[:, :1]).square()
        scales = cuts.new_tensor([one.mean_square_error + LEAST_ERROR**2 for one in examples])
        surprise = (squares.detach() / error**2 / 2 + error.log()).mean()
        clean = source.batch(1, min(size, DENOISED_SIDE), rng).to(self._device)
        denoising = denoising_loss(self.network, clean, rng, self._precision)
        weighted = (squares * (1 + (LESION_WEIGHT - 1) * cuts[:, 1:2])).mean((1, 2, 3, 4))
        return (weighted / scales).mean() + ERROR_WEIGHT * surprise + DENOISING_WEIGHT * denoising

    def _validation_loss(self) -> float:
        """The RMS error that the solver leaves, as a geometric mean over scans and rounds."""
        examples = self._solved(self._validation, min(self._settings.steps, VALIDATION_STEPS), np.random.default_rng(0))
        return float(np.exp(np.mean([np.log(one.mean_square_error) for one in examples]) / 2))


def _cut(example: Example, size: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A mirrored patch of the truth, its lesions and the guidance, and the firmness, turned as the prior turns them."""
    order = example.guidance.sharpest_first()
    guidance = example.guidance.turned(order)
    box = (slice(None), *(slice(corner, corner + size) for corner in rng.integers(BLOCK_MARGIN + 1, size=3)))
    known = example.truth, 0 * example.truth if example.lesions is None else example.lesions
    volumes = torch.cat([*(volume.permute(order)[None][box] for volume in known), guidance.volumes[box]])
    return volumes.flip([axis for axis in (1, 2, 3) if rng.random() < 0.5]), guidance.firmness

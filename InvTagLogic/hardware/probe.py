"""Try a device with the operations that a run will use.

A card can be "available" and run no kernel, and Apple's back end lacks other operations in each release of torch.
A test holds these lists against what each preset really does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from .failures import first_sentence

Trial = Callable[[Tensor], Tensor]
"""Is given a 4 x 4 x 4 volume of values between 0 and 1."""


def _with_gradient(trial: Trial) -> Trial:
    def differentiated(x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(trial(x).square().sum(), x)[0]

    return differentiated


def _products(x: Tensor) -> Tensor:
    matrix, vector = x[0], x[0, 0]
    return (x @ x) + torch.addmm(matrix, matrix, matrix @ matrix) + vector.addmv(matrix, matrix @ vector).dot(vector)


def _reductions(x: Tensor) -> Tensor:
    whole = x.sum() + x.nansum() + x.mean() + x.max() + x.min() + x.median() + x.norm() + x.std() + (x > 0.5).any()
    return whole + x.amax(0) + x.amin(0) + x.cumsum(0) + x.argmax(0) + x.argmin(0)


def _indexing(x: Tensor) -> Tensor:
    order = x.sort(0).indices
    moved = x.gather(0, order) + x.clone().scatter_add_(0, order, x) + x[order[:, 0, 0]] + x.flip(0)
    moved[order[:, 0, 0]] = x.index_select(0, order[:, 0, 0]) + moved
    return torch.cat([moved, torch.stack([x, x])[0].masked_fill(x > 0.5, 0)])


def _convolution_3d(x: Tensor) -> Tensor:
    padded = F.pad(F.pad(x[None, None], (1,) * 6, "replicate"), (1,) * 6)
    return F.silu(F.conv3d(padded, x[None, None, :3, :3, :3])).relu()


def _convolution_2d(x: Tensor) -> Tensor:
    padded, kernel = F.pad(x[None], (1,) * 4).contiguous(memory_format=torch.channels_last), x[None, :, :2, :2]
    return F.conv_transpose2d(F.conv2d(padded, kernel, stride=2).relu(), kernel, stride=2)


def _filtering(x: Tensor) -> Tensor:
    passed = torch.fft.ifft2(torch.fft.fft2(x) * (x + torch.fft.fftfreq(4, device=x.device)))
    return torch.stack([passed.real, passed.imag, passed.abs()])


def _resampling(x: Tensor) -> Tensor:
    return F.grid_sample(x[None], x[None, :, :, :2], padding_mode="border", align_corners=True)


def _attention(x: Tensor) -> Tensor:
    normalised = F.group_norm(x[None], 2)
    return F.scaled_dot_product_attention(normalised, normalised, x[None]).index_select(3, (3 * x[0, 0]).long())


TRIALS: dict[str, dict[str, Trial]] = {
    "basics": {
        "matrix products": _products,
        "reductions": _reductions,
        "indexing": _indexing,
        "elementary functions": lambda x: (
            x.sin() + x.cos().exp() + x.log1p().sqrt() + x.tanh().expm1() + x.atan2(1 - x)
        ),
        "resampling": _resampling,
    },
    "volumes": {"3D convolution": _convolution_3d},
    "slices": {"2D convolution": _convolution_2d, "band-pass filtering": _filtering},
    "fourier": {
        "Fourier transform": lambda x: torch.view_as_real(torch.fft.fftn(x)) + torch.fft.fftn(x).abs()[..., None],
        "cross product": lambda x: torch.linalg.cross(x[..., :3], x[..., 1:].square()),
    },
    "gradients": {
        "gradient of 3D convolution": _with_gradient(_convolution_3d),
        "gradient of resampling": _with_gradient(_resampling),
    },
    "medforj": {"attention": _with_gradient(_attention)},
}


def fault(name: str, needs: Iterable[str] = ()) -> str | None:
    """Why a device cannot run the basics and the groups of `TRIALS` that `needs` names, or None if it can."""
    if not (torch.backends.mps.is_available() if name == "mps" else torch.cuda.is_available()):
        return "torch finds no such device"
    for group in ("basics", *needs):
        for operation, trial in TRIALS[group].items():
            try:
                found = trial(_volume().to(name)).cpu()
            except (RuntimeError, AssertionError, TypeError) as error:
                return f"it fails at {operation} ({first_sentence(error)})"
            # Wide enough for TensorFloat-32, which CUDA convolves in.
            if not (found - (expected := trial(_volume()))).norm() <= 0.02 * expected.norm():
                return f"it gives wrong values for {operation}"
    return None


@cache
def _volume() -> Tensor:
    return torch.rand(4, 4, 4, generator=torch.Generator().manual_seed(0), device="cpu")

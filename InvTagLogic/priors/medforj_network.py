"""MedForj's network, which is MONAI's, and the files that hold its weights."""

from __future__ import annotations

import pickle
from functools import partial
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..core.errors import InputError
from .medforj_download import INSTALL_EXTRA, REPOSITORY

SIZE_MULTIPLE = 16
_PICKLE_SUFFIXES = (".pt", ".pth")
_FIRST_LAYER = "conv_in.conv.weight"


def is_medforj_file(path: Path) -> bool:
    """Whether a file is meant as MedForj's weights. InvTag's own priors are never pickles."""
    if path.suffix.lower() in _PICKLE_SUFFIXES:
        return True
    try:
        with safe_open(path, "pt") as file:
            return _FIRST_LAYER in file.keys()  # noqa: SIM118
    except (OSError, SafetensorError):
        return path.name.lower().startswith("medforj")


def build_network() -> nn.Module:
    """With random weights. It keeps only the inputs of its blocks for the gradient, and computes the rest again."""
    try:
        import einops  # noqa: F401  # MONAI would miss it only at the first attention block
        from monai.networks.nets import DiffusionModelUNet
        from monai.networks.nets.diffusion_model_unet import DiffusionUNetResnetBlock
    except ImportError as error:
        raise InputError(f"The MedForj prior needs {error.name}. {INSTALL_EXTRA}") from error
    network = DiffusionModelUNet(
        spatial_dims=3,
        in_channels=1,
        out_channels=1,
        channels=(16, 32, 64, 128, 256),
        num_res_blocks=2,
        norm_num_groups=8,
        attention_levels=(False, False, False, False, True),
        num_head_channels=8,
        use_flash_attention=True,
    )
    residual_blocks = [block for block in network.modules() if isinstance(block, DiffusionUNetResnetBlock)]
    for block in (*residual_blocks, network.out):
        block.forward = partial(checkpoint, block.forward, use_reentrant=False)  # type: ignore[method-assign]
    return network.eval().requires_grad_(False)


def load_weights(network: nn.Module, path: Path) -> None:
    remedy = f"Get the file again from https://huggingface.co/{REPOSITORY}."
    try:
        weights = _read(path)
    except (OSError, SafetensorError, pickle.UnpicklingError, EOFError, RuntimeError, LookupError, TypeError) as error:
        raise InputError(f"{path} is missing, damaged, or holds more than weights. {remedy}") from error
    try:
        network.load_state_dict(weights)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{path} holds the weights of another network than MedForj's. {remedy}") from error


def _read(path: Path) -> dict[str, Tensor]:
    if path.suffix.lower() in _PICKLE_SUFFIXES:
        return torch.load(path, map_location="cpu", weights_only=True)["model"]
    return load_file(path)

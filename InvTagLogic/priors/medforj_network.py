"""MedForj's network, which is MONAI's, and the files that hold its weights."""

from __future__ import annotations

import pickle
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..core.errors import InputError
from .medforj_blocks import output_block, residual_block, upsampling_block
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
    """With random weights, frozen. It gives MONAI's output and gradient in a fraction of the memory."""
    try:
        import einops  # noqa: F401  # MONAI would miss it only at the first attention block
        from monai.networks.nets import DiffusionModelUNet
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
    network.forward = partial(_forward, network)  # type: ignore[method-assign]
    return network.eval().requires_grad_(False)


def _forward(network: Any, x: Tensor, timesteps: Tensor) -> Tensor:
    from monai.networks.nets.diffusion_model_unet import get_timestep_embedding

    if len(x) > 1 or any(weight.requires_grad for weight in network.parameters()):  # training, not sampling
        return type(network).forward(network, x, timesteps)
    embedding = network.time_embed(get_timestep_embedding(timesteps, network.block_out_channels[0]).to(x.dtype))
    norm, _, conv = network.out
    return output_block(norm, conv.conv, _level(network, 0, embedding, network.conv_in(x)))


def _level(network: Any, depth: int, embedding: Tensor, x: Tensor) -> Tensor:
    """The U-Net from this depth down, and up again."""
    down, up, skips = network.down_blocks[depth], network.up_blocks[-1 - depth], [x]
    for block, attention in zip_longest(down.resnets, getattr(down, "attentions", ())):
        x = residual_block(block, embedding, x)
        skips.append(x := attention(x) if attention else x)
    if down.downsampler is None:
        middle = network.middle_block
        x = residual_block(middle.resnet_2, embedding, middle.attention(residual_block(middle.resnet_1, embedding, x)))
    else:
        x, lower = down.downsampler(x), partial(_level, network, depth + 1, embedding)
        # The peak is at full resolution, so nothing of the lower levels is kept through it.
        x = checkpoint(lower, x, use_reentrant=False, preserve_rng_state=False) if depth == 0 else lower(x)
        x = upsampling_block(network.up_blocks[-2 - depth].upsampler.postconv.conv, x)
    for block, attention in zip_longest(up.resnets, getattr(up, "attentions", ())):
        x = residual_block(block, embedding, x, skips.pop())
        x = attention(x) if attention else x
    return x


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

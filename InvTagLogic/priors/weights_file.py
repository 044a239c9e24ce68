"""The stored form of a trained prior: safetensors, which holds weights and never code."""

from __future__ import annotations

import json
import os
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from ..core.errors import InputError
from .network import DiffusionUNet, GuidedUNet

FORMAT, GUIDED_FORMAT = "invtag-prior-1", "invtag-guided-prior-1"


def save_network(network: DiffusionUNet, path: Path) -> None:
    weights = {name: tensor.detach().cpu().half() for name, tensor in network.state_dict().items()}
    partial = path.with_name(path.name + ".partial")
    form = GUIDED_FORMAT if isinstance(network, GuidedUNet) else FORMAT
    partial.write_bytes(save(weights, {"format": form, "widths": json.dumps(network.widths)}))
    os.replace(partial, path)


def load_network(path: Path) -> DiffusionUNet:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            kind = {FORMAT: DiffusionUNet, GUIDED_FORMAT: GuidedUNet}.get(metadata.get("format", ""))
            if kind is None:
                raise ValueError("it is not an InvTag prior")
            network = kind(tuple(json.loads(metadata["widths"])))
            network.load_state_dict({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    except (OSError, SafetensorError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be loaded as a prior: {error}. Give a .safetensors file made by 'invtag train-prior'."
        ) from error
    return network.eval().requires_grad_(False)

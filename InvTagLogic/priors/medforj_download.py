"""Fetch MedForj's published weights, once."""

from __future__ import annotations

from pathlib import Path

from ..core.errors import InputError

REPOSITORY = "piksl-research/medforj-brain-t1w-3d"
WEIGHTS = "MedForj-weights-flow_ema.safetensors"
INSTALL_EXTRA = "Install InvTag's `medforj` extra, or run: pip install monai einops huggingface_hub"


def published_weights() -> Path:
    """The file in Hugging Face's cache. The network is used only if it is not there yet."""
    try:
        from huggingface_hub import hf_hub_download, try_to_load_from_cache
    except ImportError as error:
        raise InputError(f"Downloading the MedForj prior needs huggingface_hub. {INSTALL_EXTRA}") from error
    if isinstance(cached := try_to_load_from_cache(REPOSITORY, WEIGHTS), str):
        return Path(cached)
    try:
        return Path(hf_hub_download(REPOSITORY, WEIGHTS))
    except Exception as error:  # each release of huggingface_hub lets the errors of another HTTP library through
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(
            f"{WEIGHTS} cannot be downloaded ({cause}). Get it from https://huggingface.co/{REPOSITORY} "
            "on a computer that is online, keep its name, and give it with --prior FILE."
        ) from error

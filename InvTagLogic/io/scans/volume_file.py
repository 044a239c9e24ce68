"""Open a scan or a label map in any format but DICOM."""

from __future__ import annotations

from pathlib import Path

from ..volumes import readable_suffix
from .metaimage import open_metaimage
from .mgh import open_mgh
from .nifti import open_nifti, pair_file
from .nrrd_file import open_nrrd
from .scan import Scan

_OPENERS = {
    **dict.fromkeys((".nii", ".nii.gz", ".hdr", ".hdr.gz"), open_nifti),
    **dict.fromkeys((".nrrd", ".nhdr"), open_nrrd),
    **dict.fromkeys((".mha", ".mhd"), open_metaimage),
    **dict.fromkeys((".mgz", ".mgh"), open_mgh),
}


def header_file(path: Path) -> Path:
    """A pair may be named by its .img. Without a .hdr beside it, that may be DICOM."""
    return (pair_file(path, ".hdr") or path) if readable_suffix(path).startswith(".img") else path


def is_volume_file(path: Path) -> bool:
    return readable_suffix(path) in _OPENERS


def open_volume(path: Path, for_labels: bool = False) -> Scan:
    """Reads the header, and holds it to the limits."""
    return _OPENERS[readable_suffix(path)](path, for_labels)

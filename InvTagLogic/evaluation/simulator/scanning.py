"""From magnetisation on a 1 mm grid to the image that is written."""

from __future__ import annotations

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from .settings import CaseSettings


def paper_scan(
    fine: sitk.Image, sigmas_mm: list[float], settings: CaseSettings, rng: np.random.Generator
) -> sitk.Image:
    """The published model: magnitude, then Gaussian blur, then Gaussian noise, on the 1 mm grid."""
    signal = sitk.GetArrayViewFromImage(fine)
    blurred = ndimage.gaussian_filter(signal if settings.cspamm == "signed" else abs(signal), sigmas_mm, mode="nearest")
    scan = sitk.GetImageFromArray(blurred + settings.noise * rng.standard_normal(blurred.shape, dtype=np.float32))
    scan.CopyInformation(fine)
    return scan


def thick_slices(fine: sitk.Image, slice_axis: int, settings: CaseSettings) -> sitk.Image:
    """Slices with a box profile across an array axis, which becomes the image's third axis."""
    order = [slice_axis, *(axis for axis in range(3) if axis != slice_axis)]
    voxels = np.moveaxis(sitk.GetArrayViewFromImage(fine), order, [0, 1, 2])
    thickness, pitch = settings.slice_mm, settings.slice_mm + settings.gap_mm
    slabs = np.stack([voxels[top : top + thickness].mean(0) for top in range(0, len(voxels) - thickness + 1, pitch)])
    stack = sitk.GetImageFromArray(slabs, isVector=slabs.ndim == 4)
    direction = np.reshape(fine.GetDirection(), (3, 3))[:, [2 - axis for axis in order[::-1]]]
    stack.SetDirection(direction.ravel())
    stack.SetSpacing([1.0, 1.0, float(pitch)])
    stack.SetOrigin(np.array(fine.GetOrigin()) + direction[:, 2] * (thickness - 1) / 2)
    return stack


def scanner_scan(fine: sitk.Image, slice_axis: int, settings: CaseSettings, rng: np.random.Generator) -> sitk.Image:
    """Thick slices, truncated k-space in plane, complex noise, and magnitude last."""
    stack = thick_slices(fine, slice_axis, settings)
    slabs = sitk.GetArrayViewFromImage(stack)
    full = slabs.shape[1:]
    kept = [2 * min(round(n / settings.pixel_mm / 2), n // 2) for n in full]
    rows, columns = (np.r_[: m // 2, n - m // 2 : n] for n, m in zip(full, kept, strict=True))
    signal = np.fft.ifft2(np.fft.fft2(slabs)[:, rows][:, :, columns]) * np.prod(kept) / np.prod(full)
    signal += settings.noise * (rng.normal(size=signal.shape) + 1j * rng.normal(size=signal.shape))
    values = signal.real if settings.cspamm == "signed" else np.abs(signal)
    scan = sitk.GetImageFromArray(np.rint(1000 * values).clip(-32767, 32767).astype(np.int16))
    scan.SetDirection(stack.GetDirection())
    scan.SetOrigin(stack.GetOrigin())
    scan.SetSpacing([full[1] / kept[1], full[0] / kept[0], stack.GetSpacing()[2]])
    return scan

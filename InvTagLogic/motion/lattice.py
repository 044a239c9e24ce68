"""Displacements on a lattice of two or three axes, as (axes, *shape) arrays in steps of that lattice."""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

NEWTON_STEPS, SETTLED = 6, 3e-3
UNFOLDING_STEPS, LEAST_VOLUME = 60, 0.05


def sampled(channels: np.ndarray, at: np.ndarray, beyond: str = "border") -> np.ndarray:
    """Linear interpolation of (channels, *shape) at (axes, ...) indices. It is five times as fast as scipy's."""
    if np.iscomplexobj(channels):
        real, imaginary = np.split(sampled(np.concatenate([channels.real, channels.imag]), at, beyond), 2)
        return real + 1j * imaginary
    scales = 2 / np.maximum(np.array(channels.shape[1:], np.float32) - 1, 1)
    where = np.stack(
        [along * scale - 1 for along, scale in zip(at[::-1], scales[::-1], strict=True)], -1, dtype=np.float32
    )
    image = torch.from_numpy(np.ascontiguousarray(channels, np.float32))[None]
    points = torch.from_numpy(where).reshape(*[1] * len(at), -1, len(at))
    return functional.grid_sample(image, points, "bilinear", beyond, True).reshape(-1, *at.shape[1:]).numpy()


def adjugate(matrices: np.ndarray) -> np.ndarray:
    """Of (n, n, ...) matrices, for n of 2 or 3."""
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return np.array([[d, -b], [-c, a]])
    return np.stack([np.cross(matrices[n - 2], matrices[n - 1], axis=0) for n in range(3)], 1)


def determinant(matrices: np.ndarray) -> np.ndarray:
    return (matrices[0] * adjugate(matrices)[:, 0]).sum(0)


def deformation_gradient(displacement: np.ndarray) -> np.ndarray:
    """I + ∇u: (axes, axes, *shape)."""
    gradient = np.array([np.gradient(part) for part in displacement])
    for axis in range(len(gradient)):
        gradient[axis, axis] += 1
    return gradient


def inverted(displacement: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """v with x + v(x) = X wherever X + u(X) = x, by Newton's method.

    Fixed-point iteration would fail where tissue slides. Each place starts from the node that lands nearest to it,
    and of two, from the one of more `weight`.
    """
    shape, axes = displacement.shape[1:], len(displacement)
    rest, flat = np.indices(shape, np.float32).reshape(axes, -1), displacement.reshape(axes, -1)
    landed = np.rint(rest + flat).astype(int).clip(0, np.array(shape)[:, None] - 1)
    order, source = np.argsort(weight.ravel()), np.full(shape, -1)
    source[tuple(landed[:, order])] = order
    nearest = ndimage.distance_transform_edt(source < 0, return_distances=False, return_indices=True)
    back = -flat[:, source[tuple(nearest)].ravel()]
    channels = np.concatenate([displacement, *deformation_gradient(displacement)], dtype=np.float32)
    active, best, least = np.arange(back.shape[1]), back.copy(), np.full(back.shape[1], np.inf)
    for _ in range(NEWTON_STEPS):
        found = sampled(channels, rest[:, active] + back)
        miss, gradient = back + found[:axes], found[axes:].reshape(axes, axes, -1)
        size = np.abs(miss).max(0)
        is_better, is_off = size < least[active], size > SETTLED
        best[:, active[is_better]], least[active[is_better]] = back[:, is_better], size[is_better]
        step = (adjugate(gradient) * miss).sum(1) / determinant(gradient).clip(0.05)
        active, back = active[is_off], (back - step.clip(-1, 1))[:, is_off]
        if not active.size:
            break
    return best.reshape(displacement.shape)


def folded(displacement: np.ndarray, least: float) -> np.ndarray:
    """The nodes at which, towards some corner of a cell, less than `least` of the volume is left."""
    axes, shape = len(displacement), displacement.shape[1:]
    edges = [np.diff(displacement, axis=axis + 1) for axis in range(axes)]
    for axis, edge in enumerate(edges):
        edge[axis] += 1
    found = np.zeros(shape, bool)
    for corner in product((0, 1), repeat=axes):
        nodes = [slice(step, size - 1 + step) for step, size in zip(corner, shape, strict=True)]
        columns = [edge[:, *nodes[:axis], :, *nodes[axis + 1 :]] for axis, edge in enumerate(edges)]
        found[*nodes] |= determinant(np.stack(columns, 1)) < least
    return found


def unfolded(displacement: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Smoothed where it folds until it does not. Nodes of less `weight` give way more."""
    displacement, give = displacement.copy(), 1 - 0.8 * weight
    box = tuple(slice(0, size) for size in weight.shape)
    for _ in range(UNFOLDING_STEPS):
        part = displacement[:, *box]
        if not (folds := folded(part, LEAST_VOLUME)).any():
            break
        share = ndimage.uniform_filter(folds.astype(np.float32), 3)
        around = ndimage.uniform_filter(part, 3, mode="nearest", axes=range(1, part.ndim))
        part += np.minimum(folds + 2 * share, 1) * give[box] * (around - part)
        box = box_around(np.array(np.nonzero(folds)) + [[one.start] for one in box], 4, weight.shape)
    return displacement


def box_around(indices: np.ndarray, margin: int, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Of (axes, points) indices, within `shape`."""
    ends = zip(indices.min(1).tolist(), indices.max(1).tolist(), shape, strict=True)
    return tuple(slice(max(int(low) - margin, 0), min(int(high) + margin + 1, size)) for low, high, size in ends)


def _along(axis: int, axes: int, part: slice) -> tuple[Any, ...]:
    return (..., part, *[slice(None)] * (axes - 1 - axis))


def _cell_slope(values: np.ndarray, along: int, axes: int) -> np.ndarray:
    """The derivative at the centre of each cell."""
    for axis in range(axes):
        low, high = values[_along(axis, axes, slice(-1))], values[_along(axis, axes, slice(1, None))]
        values = high - low if axis == along else high + low
    return values * 2.0 ** (1 - axes)


def _cell_slope_adjoint(values: np.ndarray, along: int, axes: int) -> np.ndarray:
    for axis in range(axes):
        shape = list(values.shape)
        shape[axis - axes] += 1
        spread = np.zeros(shape, values.dtype)
        spread[_along(axis, axes, slice(1, None))] = values
        spread[_along(axis, axes, slice(-1))] += -values if axis == along else values
        values = spread
    return values * 2.0 ** (1 - axes)


class VolumeChange:
    """J = det(I + ∇u) in each cell. As an operator, it is the derivative of J by u (Jacobi's formula)."""

    def __init__(self, displacement: np.ndarray) -> None:
        self._axes = axes = len(displacement)
        gradient = np.stack([_cell_slope(displacement, axis, axes) for axis in range(axes)], 1)
        for axis in range(axes):
            gradient[axis, axis] += 1
        self._adjugate = adjugate(gradient)
        self.ratio = (gradient[0] * self._adjugate[:, 0]).sum(0)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        axes = self._axes
        return reduce(np.add, ((self._adjugate[a] * _cell_slope(change, a, axes)).sum(-axes - 1) for a in range(axes)))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        axes, values = self._axes, np.expand_dims(values, -self._axes - 1)
        return reduce(np.add, (_cell_slope_adjoint(self._adjugate[a] * values, a, axes) for a in range(axes)))

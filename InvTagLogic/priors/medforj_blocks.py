"""The blocks of MedForj's U-Net, with the gradient of their input, in little memory.

At full size one 16-channel activation is half a gigabyte. So a block keeps only its inputs and computes the rest again
(activation checkpointing, Chen et al. 2016), works through a volume slab by slab, and never joins a skip connection to
its input in full. The weights are frozen. Tensors are (1, channels, x, y, z).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

SLAB_VOXELS = 350_000
_SPACE = (0, 2, 3, 4)


def residual_block(block: Any, embedding: Tensor, *parts: Tensor) -> Tensor:
    """MONAI's DiffusionUNetResnetBlock, on `parts` joined along their channels."""
    return _Residual.apply(block, block.time_emb_proj(F.silu(embedding))[0], *parts)


def output_block(norm: nn.GroupNorm, conv: nn.Conv3d, x: Tensor) -> Tensor:
    """conv(SiLU(norm(x)))."""
    return _Output.apply(norm, conv, x)


def upsampling_block(conv: nn.Conv3d, x: Tensor) -> Tensor:
    """conv(x with each voxel repeated twice along each axis)."""
    return _Upsampling.apply(conv, x)


class _Residual(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: Any, time_bias: Tensor, *parts: Tensor) -> Tensor:
        ctx.save_for_backward(*parts)
        ctx.first = _NormActConv(block.norm1, block.conv1.conv, parts, time_bias)
        hidden = [ctx.first(parts)]
        ctx.second = _NormActConv(block.norm2, block.conv2.conv, hidden)
        ctx.skip = getattr(block.skip_connection, "conv", None)
        out = ctx.second(hidden)
        for slab in _slabs(out):
            joined = _joined(parts, slab)
            out[:, :, slab] += joined if ctx.skip is None else ctx.skip(joined)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        parts = ctx.saved_tensors
        (inner,) = ctx.second.gradients([ctx.first(parts)], outer)
        gradients = ctx.first.gradients(parts, inner)
        for slab in _slabs(outer):
            passed = outer[:, :, slab]
            _add(gradients, slab, passed if ctx.skip is None else F.conv3d(passed, _transposed(ctx.skip.weight)))
        return None, None, *gradients


class _Output(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, norm: nn.GroupNorm, conv: nn.Conv3d, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        ctx.layers = _NormActConv(norm, conv, [x])
        return ctx.layers([x])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.layers.gradients(ctx.saved_tensors, outer)


class _Upsampling(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, conv: nn.Conv3d, x: Tensor) -> Tensor:
        def repeated(slab: slice) -> Tensor:
            coarse = x[0, :, slab.start // 2 : (slab.stop + 1) // 2]
            channels, i, j, k = coarse.shape
            fine = coarse[:, :, None, :, None, :, None].expand(channels, i, 2, j, 2, k, 2)
            return fine.reshape(1, channels, 2 * i, 2 * j, 2 * k).narrow(2, slab.start % 2, slab.stop - slab.start)

        ctx.weight, ctx.shape = conv.weight, x.shape
        out = x.new_empty((1, conv.out_channels, *(2 * side for side in x.shape[2:])))
        for slab, convolved in _convolved(repeated, out, conv.weight, conv.bias):
            out[:, :, slab] = convolved
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[None, Tensor]:
        gradient = outer.new_empty(ctx.shape)
        for slab, fine in _convolved(lambda slab: outer[:, :, slab], outer, _transposed(ctx.weight)):
            fine = fine[:, :, ::2] + fine[:, :, 1::2]
            fine = fine[:, :, :, ::2] + fine[:, :, :, 1::2]
            gradient[:, :, slab.start // 2 : slab.stop // 2] = fine[..., ::2] + fine[..., 1::2]
        return None, gradient


class _NormActConv:
    """conv(SiLU(γ x̂ + β)), where x̂ = (x - mean) / std over each group of channels (Wu and He 2018).

    It holds the statistics of the `parts` that it was made with. All but the convolution is in float32.
    """

    def __init__(
        self, norm: nn.GroupNorm, conv: nn.Conv3d, parts: Sequence[Tensor], more_bias: Tensor | float = 0.0
    ) -> None:
        assert conv.bias is not None
        self._weight, self._bias = conv.weight, conv.bias + more_bias
        self._gamma, self._beta = (values.float().view(1, -1, 1, 1, 1) for values in (norm.weight, norm.bias))
        self._groups, self._voxels = norm.num_groups, parts[0][0, 0].numel()
        slabs = _slabs(parts[0])
        self._mean = self._group_mean([_joined(parts, slab).float().sum(_SPACE) for slab in slabs])
        squares = [(_joined(parts, slab) - self._mean).square_().sum(_SPACE) for slab in slabs]
        self._inverse_std = (self._group_mean(squares) + norm.eps).rsqrt()

    def __call__(self, parts: Sequence[Tensor]) -> Tensor:
        def activated(slab: slice) -> Tensor:
            return F.silu(self._normalised(parts, slab).mul_(self._gamma).add_(self._beta), inplace=True).to(out.dtype)

        out = parts[0].new_empty((1, len(self._weight), *parts[0].shape[2:]))
        for slab, convolved in _convolved(activated, out, self._weight, self._bias):
            out[:, :, slab] = convolved
        return out

    def gradients(self, parts: Sequence[Tensor], outer: Tensor) -> list[Tensor]:
        """With h the gradient of x̂ over std, that of x is h - mean(h) - x̂ mean(h x̂)."""
        gradients, sums, products = [torch.zeros_like(part) for part in parts], [], []
        for slab, passed in _convolved(lambda slab: outer[:, :, slab], outer, _transposed(self._weight)):
            normalised = self._normalised(parts, slab)
            h = torch.ops.aten.silu_backward(passed.float(), (normalised * self._gamma).add_(self._beta))
            _add(gradients, slab, h.mul_(self._gamma * self._inverse_std))
            sums.append(h.sum(_SPACE))
            products.append(h.mul_(normalised).sum(_SPACE))
        mean, mean_product = self._group_mean(sums), self._group_mean(products)
        for slab in _slabs(outer):
            _add(gradients, slab, self._normalised(parts, slab).mul_(-mean_product).sub_(mean))
        return gradients

    def _normalised(self, parts: Sequence[Tensor], slab: slice) -> Tensor:
        return (_joined(parts, slab) - self._mean).mul_(self._inverse_std)

    def _group_mean(self, channel_sums: list[Tensor]) -> Tensor:
        grouped = torch.stack(channel_sums).sum(0).view(self._groups, -1) / self._voxels
        return grouped.mean(1, keepdim=True).expand_as(grouped).reshape(1, -1, 1, 1, 1)


def _slabs(like: Tensor) -> list[slice]:
    """Of even thickness, so that upsampling splits no pair of planes."""
    planes, rows, columns = like.shape[2:]
    thickness = 2 * max(SLAB_VOXELS // (2 * rows * columns), 1)
    return [slice(start, min(start + thickness, planes)) for start in range(0, planes, thickness)]


def _convolved(
    source: Callable[[slice], Tensor], like: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Iterator[tuple[slice, Tensor]]:
    """Each slab of a zero-padded 3 x 3 x 3 convolution, of a volume whose planes `source` makes on demand."""
    planes = like.shape[2]
    for slab in _slabs(like):
        is_first, is_last = int(slab.start == 0), int(slab.stop == planes)
        taken = source(slice(slab.start - 1 + is_first, slab.stop + 1 - is_last))
        if is_first or is_last:
            taken = F.pad(taken, (0, 0, 0, 0, is_first, is_last))
        yield slab, F.conv3d(taken, weight, bias, padding=(0, 1, 1))


def _transposed(weight: Tensor) -> Tensor:
    return weight.transpose(0, 1).flip(2, 3, 4).contiguous()


def _joined(parts: Sequence[Tensor], slab: slice) -> Tensor:
    return torch.cat([part[:, :, slab] for part in parts], 1) if len(parts) > 1 else parts[0][:, :, slab]


def _add(parts: Sequence[Tensor], slab: slice, joined: Tensor) -> None:
    for part, share in zip(parts, joined.split([part.shape[1] for part in parts], 1), strict=True):
        part[:, :, slab] += share

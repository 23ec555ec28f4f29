"""A buffer of bounded size, which thins its draws as a run grows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, compute_thinning_step
from sidefill.core.models.interface import DrawBlock


class DrawBuffer(NamedTuple):
    """Holds each draw whose index is a multiple of `stride`."""

    capacity: int  # draws per chain
    stride: int = 1
    blocks: tuple[DrawBlock, ...] = ()  # consecutive, each with arrays of chains × draws × …

    def compute_stride(self, draw_count: int) -> int:
        """Return the stride at which a run of `draw_count` draws per chain fits."""
        if not self.blocks:
            return compute_thinning_step(draw_count, self.capacity)
        stride = self.stride
        while stride * self.capacity < draw_count:
            # A small even stride would alias over-relaxed draws, which alternate in sign.
            stride *= 3 if stride < 5 else 2
        return stride

    def thin_to_fit(self, draw_count: int) -> DrawBuffer:
        stride = self.compute_stride(draw_count)
        if stride == self.stride:
            return self
        factor = stride // self.stride
        blocks = tuple(
            {name: array[:, -offset % factor :: factor].copy() for name, array in block.items()}
            for offset, _, block in self._enumerate_blocks()
        )
        return DrawBuffer(self.capacity, stride, blocks)

    def discard_before(self, draw_index: int) -> DrawBuffer:
        """`draw_index` must be a multiple of the stride."""
        first = draw_index // self.stride
        blocks = tuple(
            {name: array[:, max(first - offset, 0) :] for name, array in block.items()}
            for offset, length, block in self._enumerate_blocks()
            if offset + length > first
        )
        return self._replace(blocks=blocks)

    def mask_stored(self, draw_indices: Array) -> Array:
        """Warm-up sweeps have negative indices."""
        return (draw_indices >= 0) & (draw_indices % self.stride == 0)

    def append_draws(self, batches: Sequence[list[DrawBlock]]) -> DrawBuffer:
        """`batches` holds the blocks of the same sweeps from each batch of chains."""
        if not batches[0]:
            return self
        block = {name: _concatenate_batches(batches, name) for name in batches[0][0]}
        return self._replace(blocks=(*self.blocks, block))

    def _enumerate_blocks(self) -> Iterator[tuple[int, int, DrawBlock]]:
        """Yield each block with its offset and length, in stored draws."""
        offset = 0
        for block in self.blocks:
            length = next(iter(block.values())).shape[1]
            yield offset, length, block
            offset += length


def _concatenate_batches(batches: Sequence[list[DrawBlock]], name: str) -> Array:
    """Copies each array only once, because page faults on new memory dominate the cost."""
    first = batches[0][0][name]
    draw_count = sum(block[name].shape[1] for block in batches[0])
    output = np.empty((len(batches) * len(first), draw_count, *first.shape[2:]), first.dtype)
    for blocks, batch_output in zip(batches, np.split(output, len(batches)), strict=True):
        np.concatenate([block[name] for block in blocks], axis=1, out=batch_output)
    return output

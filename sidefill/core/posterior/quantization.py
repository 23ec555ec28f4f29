"""Keep a large array of factor draws as small integers, if that loses no accuracy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sidefill.core.arrays import Array, iterate_slices, select_evenly_spaced

_MIN_QUANTIZED_BYTES = 2**22
MAX_ROUNDING_SD = 0.05  # of one draw of a signal, in its posterior sds
_BATCH_ELEMENTS, _MIN_BATCH_ENTITIES = 2**17, 8
_VARIANCE_DRAWS = 200


@dataclass(frozen=True)
class QuantizedFactors:
    """Stands for the array `center + step * codes`, of entities × draws × factors."""

    codes: Array
    center: Array  # entities × 1 × factors
    step: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    @property
    def dtype(self) -> Any:
        return self.step.dtype

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, key: Array | tuple[slice, slice]) -> Any:
        """An array of entities gives their factors. `[:, draws]` gives a view, still quantized."""
        if isinstance(key, tuple):
            return replace(self, codes=self.codes[key])
        factors = self.codes[key].astype(self.dtype)
        factors *= self.step[key]
        factors += self.center[key]
        return factors


type FactorArray = Array | QuantizedFactors


def quantize_factors(factors: Array, compute_probes: Callable[[], Array]) -> FactorArray:
    """Use the fewest bits that keep every entity's signals with the probes accurate.

    The probes are factors of the other axis: its average, and then a sample of its entities.
    """
    if factors.nbytes < _MIN_QUANTIZED_BYTES or factors.shape[1] == 1:
        return factors
    size = max(_BATCH_ELEMENTS // factors[0].size, _MIN_BATCH_ENTITIES)
    batches = list(iterate_slices(len(factors), size))
    probes, float_type = compute_probes().transpose(1, 2, 0), np.result_type(factors, np.float32)
    probes = np.ascontiguousarray(probes / (abs(probes).max(axis=(0, 1)) + 1e-300), float_type)
    mean_squares = np.mean(probes**2, axis=0)
    center, radius = np.empty((2, len(factors), 1, factors.shape[2]), float_type)
    draws = select_evenly_spaced(factors.shape[1], _VARIANCE_DRAWS)
    probes = probes.take(draws, axis=0, mode="clip")  # A mixture's columns have a single draw.

    def copy_by_draw(batch: slice) -> Array:
        """In this layout, numpy's inner loops span the whole batch instead of a few factors."""
        return np.array(factors[batch].swapaxes(0, 1), float_type, order="C")

    max_ratio = 0.0  # of the rounding's variance to the signal's, if each step were its radius
    for batch in batches:
        by_draw = copy_by_draw(batch)
        low, high = by_draw.min(axis=0), by_draw.max(axis=0)
        center[batch, 0], radius[batch, 0] = (high + low) / 2, (high - low) / 2
        variances = (by_draw[draws] @ probes).var(axis=0).astype(float).clip(1e-100)
        ratios = radius[batch, 0] ** 2 / 12 @ mean_squares / variances
        max_ratio = max(max_ratio, ratios[:, 0].max(), ratios[:, 1:].mean(axis=1).max())
    for dtype in (np.int8, np.int16):
        max_code = np.iinfo(dtype).max - 1  # The center is rounded too, by at most half a step.
        if max_ratio <= (max_code * MAX_ROUNDING_SD) ** 2:
            step = np.maximum(radius / max_code, np.spacing(abs(center) + radius))
            codes = np.empty(factors.shape, dtype)
            for batch in batches:
                by_draw = copy_by_draw(batch)
                by_draw -= center[batch, 0]
                by_draw /= step[batch, 0]
                codes[batch] = np.rint(by_draw, out=by_draw).astype(dtype).swapaxes(0, 1)
            return QuantizedFactors(codes, center, step)
    return factors

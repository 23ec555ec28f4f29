"""Read the .npy format from memory."""

import io
import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # It imports scipy, which the launcher does not need.
    from sidefill.core.arrays import Array


def view_npy(data: bytes | memoryview) -> Array:
    """Return a view of `data`. Unlike `np.load`, allocate nothing for a forged shape."""
    header = io.BytesIO(data[: 2**16])
    major, _ = np.lib.format.read_magic(header)
    read_header = np.lib.format.read_array_header_1_0
    if major > 1:
        read_header = np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = read_header(header)
    flat = np.frombuffer(data, dtype, math.prod(shape), header.tell())
    return flat.reshape(shape, order="F" if fortran_order else "C")

"""LAPACK's symmetric eigensolver in single precision. numpy lacks it, and scipy holds the GIL."""

from typing import Any

import cython
import numpy as np
from cython import address
from cython.cimports.scipy.linalg.cython_blas import blas_int
from cython.cimports.scipy.linalg.cython_lapack import ssyevd
from cython.cimports.simd import FloatMatrix, FloatVector
from numpy.typing import NDArray


def decompose_symmetric(matrix: FloatMatrix) -> NDArray[Any]:
    """Return the eigenvalues, and replace the rows of `matrix` by the eigenvectors."""
    size: blas_int = len(matrix)
    work_size: blas_int = 1 + 6 * size + 2 * size * size
    index_size: blas_int = 3 + 5 * size
    status: blas_int = 0
    values: FloatVector = np.empty(size, np.float32)
    work: FloatVector = np.empty(work_size, np.float32)
    indices: blas_int[::1] = np.empty(index_size, np.intc)
    mode: cython.char = ord("V")
    triangle: cython.char = ord("L")
    with cython.nogil:
        ssyevd(
            address(mode), address(triangle), address(size), address(matrix[0, 0]), address(size),
            address(values[0]), address(work[0]), address(work_size), address(indices[0]),
            address(index_size), address(status),
        )  # fmt: skip
    if status:
        raise np.linalg.LinAlgError(f"ssyevd failed with info={status}.")
    return np.asarray(values)

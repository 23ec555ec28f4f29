"""Dense linear algebra on row-major matrices, without the GIL."""

import math
from typing import Any

import cython
import numpy as np
from cython import address, bint, void
from cython.cimports import simd
from cython.cimports.libc.math import sqrt
from cython.cimports.libc.string import memcpy
from cython.cimports.scipy.linalg.cython_blas import blas_int, dgemm
from cython.cimports.simd import Index, Matrix, Pointer, Product, Vector
from numpy.typing import NDArray

# Multiplications per BLAS call. OpenBLAS copies the operands of any larger product.
BLOCK_WORK = cython.declare(Index, 900_000)
MIN_BLOCK_ROWS = cython.declare(Index, 32)


def allocate_aligned(shape: tuple[int, ...], dtype: Any = float) -> NDArray[Any]:
    """Return an array of zeros that starts at a cache line, for the SIMD kernels."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def copy_matrix(source: Matrix, out: Matrix) -> void:
    memcpy(address(out[0, 0]), address(source[0, 0]), 8 * source.shape[0] * source.shape[1])


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def run_gemm(product: Product, beta: float) -> void:
    """out = op(a) op(b) + beta out. BLAS is column-major, so it computes the transpose."""
    rows: blas_int = product.rows
    columns: blas_int = product.columns
    inner: blas_int = product.inner
    a_stride: blas_int = rows if product.transpose_a else inner
    b_stride: blas_int = inner if product.transpose_b else columns
    a_mode: cython.char = ord("T") if product.transpose_a else ord("N")
    b_mode: cython.char = ord("T") if product.transpose_b else ord("N")
    alpha = 1.0
    dgemm(
        address(b_mode), address(a_mode), address(columns), address(rows), address(inner),
        address(alpha), product.b, address(b_stride), product.a, address(a_stride),
        address(beta), product.out, address(columns),
    )  # fmt: skip


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def get_block_rows(work_per_row: Index) -> Index:
    return max(BLOCK_WORK // work_per_row, MIN_BLOCK_ROWS)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def multiply_block(job: Pointer, block: Index, thread: Index) -> void:
    product: Product = cython.cast(cython.pointer(Product), job)[0]
    block_rows = get_block_rows(product.columns * product.inner)
    product.a += block * block_rows * product.inner
    product.out += block * block_rows * product.columns
    product.rows = min(block_rows, product.rows - block * block_rows)
    run_gemm(product, 0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def multiply_matrices(
    a: Matrix, b: Matrix, out: Matrix, transpose_b: bint = False, cores: Index = 1
) -> void:
    """out = ab, or abᵀ. The blocks of rows do not depend on `cores`, so neither does `out`."""
    rows, inner, columns = a.shape[0], a.shape[1], out.shape[1]
    left, right, output = address(a[0, 0]), address(b[0, 0]), address(out[0, 0])
    product = Product(left, right, output, rows, inner, columns, False, transpose_b)
    if rows * inner * columns <= BLOCK_WORK:
        run_gemm(product, 0)
        return
    block_count = (rows - 1) // get_block_rows(columns * inner) + 1
    thread_count = simd.choose_thread_count(cores, 7e-11 * rows * inner * columns)
    simd.parallel_for(multiply_block, address(product), block_count, thread_count)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def cross_multiply(a: Matrix, b: Matrix, out: Matrix) -> void:
    """out = aᵀb."""
    rows, columns = out.shape[0], out.shape[1]
    block_rows, start = get_block_rows(rows * columns), 0
    while start < a.shape[0]:
        inner = min(block_rows, a.shape[0] - start)
        left, right, output = address(a[start, 0]), address(b[start, 0]), address(out[0, 0])
        run_gemm(Product(left, right, output, rows, inner, columns, True, False), start > 0)
        start += block_rows


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def factorize_cholesky(matrix: Matrix, ridge: Vector) -> void:
    """Replace `matrix` by the lower triangular L with LLᵀ = matrix + diag(ridge)."""
    for i in range(len(matrix)):
        row = address(matrix[i, 0])
        for j in range(i):
            row[j] = (row[j] - simd.dot(j, row, address(matrix[j, 0]))) / matrix[j, j]
        pivot = max(row[i] - simd.dot(i, row, row), 0.0)  # only rounding makes it negative
        row[i] = sqrt(pivot + ridge[i])
        for j in range(i + 1, len(matrix)):
            row[j] = 0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def solve_transposed(lower: Matrix, b: Matrix, out: Matrix) -> void:
    """out = lower⁻ᵀ bᵀ."""
    dim = len(lower)
    for i in range(dim - 1, -1, -1):
        for j in range(dim):
            out[i, j] = b[j, i]
        for k in range(i + 1, dim):
            simd.add_scaled(dim, -lower[k, i], address(out[k, 0]), address(out[i, 0]))
        diagonal = lower[i, i]
        for j in range(dim):
            out[i, j] /= diagonal


@cython.cclass
class LeftSVD:
    """The singular values and left singular vectors of a square matrix, in no particular order."""

    values: Vector
    vectors: Matrix
    columns: Matrix  # of the matrix, padded with zeros

    def __init__(self, dim: int) -> None:
        self.values, self.vectors = np.empty(dim), np.empty((dim, dim))
        width = (dim + simd.DOUBLE_LANES - 1) // simd.DOUBLE_LANES * simd.DOUBLE_LANES
        self.columns = allocate_aligned((dim, width))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def decompose_matrix(self, matrix: Matrix) -> void:
        dim, width = self.columns.shape[0], self.columns.shape[1]
        for j in range(dim):
            for i in range(width):
                self.columns[j, i] = matrix[i, j] if i < dim else 0
        simd.orthogonalize_rows(dim, width, address(self.columns[0, 0]), address(self.values[0]))
        for j in range(dim):
            self.values[j] = sqrt(self.values[j])
            for i in range(dim):
                self.vectors[i, j] = self.columns[j, i] / self.values[j]

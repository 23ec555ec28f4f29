"""Draws from a numpy `Generator`, without the GIL."""

import cython
from cython import address, bint, p_double, void
from cython.cimports.cpython.pycapsule import PyCapsule_GetPointer
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.numpy.random import c_distributions as distributions
from cython.cimports.simd import (
    NORMAL_PAIRS,
    BitGeneratorState,
    Index,
    Matrix,
    Vector,
    transform_normals,
)
from numpy.random import Generator


@cython.cclass
class Random:
    generator: object  # keeps `state` alive
    state: BitGeneratorState

    def bind_generator(self, generator: Generator) -> None:
        """No other thread may use `generator` while it is bound."""
        self.generator = generator
        capsule = generator.bit_generator.capsule
        self.state = cython.cast(BitGeneratorState, PyCapsule_GetPointer(capsule, b"BitGenerator"))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def draw_normal(self) -> float:
        return distributions.random_standard_normal(self.state)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def draw_uniform(self) -> float:
        return distributions.random_standard_uniform(self.state)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def draw_gamma(self, shape: float) -> float:
        return distributions.random_standard_gamma(self.state, shape)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def draw_gumbel(self) -> float:
        """The index that maximizes log probability + Gumbel noise is a categorical draw."""
        return distributions.random_gumbel(self.state, 0, 1)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def accept_proposal(self, log_ratio: float) -> bint:
        """The Metropolis test."""
        return -distributions.random_standard_exponential(self.state) < log_ratio

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def fill_normal(self, out: Vector) -> void:
        self.write_normals(len(out), address(out[0]))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def fill_normal_matrix(self, out: Matrix) -> void:
        self.write_normals(out.shape[0] * out.shape[1], address(out[0, 0]))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def write_normals(self, count: Index, out: p_double) -> void:
        words = cython.declare(uint64_t[NORMAL_PAIRS])
        while count > 1:
            pair_count = min(count // 2, NORMAL_PAIRS)
            for i in range(pair_count):
                words[i] = self.state.next_uint64(self.state.state)
            transform_normals(pair_count, words, out)
            out += 2 * pair_count
            count -= 2 * pair_count
        if count:
            out[0] = self.draw_normal()

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def fill_uniform(self, out: Vector) -> void:
        distributions.random_standard_uniform_fill(self.state, len(out), address(out[0]))

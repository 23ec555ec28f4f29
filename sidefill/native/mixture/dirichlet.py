"""The evidence for the concentration of a Dirichlet prior, given multinomial counts."""

import cython
from cython import address
from cython.cimports.simd import Index, Matrix, Vector, log_gamma, sum_range

MIN_GAMMA_DRAW = cython.declare(cython.double, 1e-20)  # so that its log is finite


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def compute_dirichlet_evidence(
    counts: Matrix, frequencies: Vector, start: Index, stop: Index, concentration: float
) -> float:
    """The log probability of the levels `start` to `stop` of `counts`, up to a constant.

    Each row has its own probabilities, which are Dirichlet(concentration × frequencies).
    """
    log_evidence: float = len(counts) * log_gamma(concentration)
    for level in range(start, stop):
        prior_count = concentration * frequencies[level]
        log_prior_constant = log_gamma(prior_count)
        for k in range(len(counts)):
            if counts[k, level]:
                log_evidence += log_gamma(counts[k, level] + prior_count) - log_prior_constant
    for k in range(len(counts)):
        log_evidence -= log_gamma(sum_range(address(counts[k, 0]), start, stop) + concentration)
    return log_evidence

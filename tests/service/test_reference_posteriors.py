"""Against NumPyro's NUTS on the literal p×k density, through HTTP and a real worker."""

import numpy as np
import pytest

from harness.jobs import get_matrices, load_reference, submit_job, wait_for_success

PROBLEMS = ("wide", "rank_deficient", "clipped")
CHAIN_COUNT = 32  # Chains advance in one batch, so many short ones cost less than a few long ones.
SAMPLERS = {
    "mala": ({"method": "mala", "draws": 250}, 0.15),
    "gibbs": ({"method": "gibbs", "draws": 250}, 0.15),
    "lmc": ({"method": "lmc", "draws": 250}, 0.25),
    "unpreconditioned mala": ({"method": "mala", "precondition": False, "draws": 3200}, 0.15),
    "unpreconditioned lmc": ({"method": "lmc", "precondition": False, "draws": 3200}, 0.25),
}
CASES = [(p, s) for p in PROBLEMS for s in SAMPLERS if (p, s) != ("clipped", "gibbs")]


@pytest.fixture(scope="module")
def jobs(http):
    """All submitted up front, so that both workers are busy."""
    return {
        (problem, sampler): submit_job(
            http,
            load_reference(problem)["dataset"],
            **load_reference(problem)["options"]
            | SAMPLERS[sampler][0]
            | {"chains": CHAIN_COUNT, "seed": 1},
        )
        for problem, sampler in CASES
    }


@pytest.mark.parametrize(("problem", "sampler"), CASES)
def test_means_and_widths_match(http, jobs, problem, sampler):
    job, tolerance = wait_for_success(http, jobs[problem, sampler]), SAMPLERS[sampler][1]
    for route, part in (("fitted", "cells"), ("coefficients", "coefficients")):
        actual = get_matrices(http, f"{job}/{route}", level=load_reference(problem)["level"])
        expected = {
            name: np.array(values) for name, values in load_reference(problem)[part].items()
        }
        width = expected["upper"] - expected["lower"]
        # An interval that is clipped at a bound has no meaningful width.
        is_unbounded = (
            width > 2.5 * expected["sd"] if (problem, part) == ("clipped", "cells") else ...
        )
        assert (
            np.abs(actual["mean"] - expected["mean"])[is_unbounded] / expected["sd"][is_unbounded]
        ).max() < tolerance
        assert (
            np.abs(
                (actual["upper"] - actual["lower"])[is_unbounded] / width[is_unbounded] - 1
            ).max()
            < tolerance
        )

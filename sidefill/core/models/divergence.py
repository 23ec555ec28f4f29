"""The failure of a chain, which `fit_problem` reports with advice on the user's options."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sidefill.core.config import FitConfig
from sidefill.errors import FitError


class ChainError(Exception):
    """A chain diverged or never moved. The message gives no advice, because a sampler cannot tell
    the user's options from tuned values."""

    def __init__(self, message: str = "A chain diverged: its state is not finite.") -> None:
        super().__init__(message)


@contextmanager
def convert_linalg_error() -> Iterator[None]:
    """For factorizations of a chain's state, which fail only if that state is degenerate."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ChainError("A chain diverged: its state is singular or not finite.") from error


@contextmanager
def report_chain_error(config: FitConfig) -> Iterator[None]:
    """Raise a `ChainError` as a `FitError`. Any other exception propagates unchanged."""
    try:
        yield
    except ChainError as error:
        raise FitError(f"{error} {_suggest_remedy(config)}", code="chain_failed") from error


def _suggest_remedy(config: FitConfig) -> str:
    options = [
        f"{name}={value:g}"
        for name in ("step_size", "tau", "temperature")
        if (value := getattr(config, name)) is not None
    ]
    if config.tuning == "theory":  # which implies standardize=false
        options.append("tuning=theory")
    elif not config.standardize:
        options.append("standardize=false")
    if not config.precondition:
        options.append("precondition=false")
    if config.method == "lmc":
        options.append("method=lmc")
    if options:
        return f"Omit or change {' or '.join(options)}."
    return (
        "Check the data for extreme values or weights, and for a column that has no noise, such "
        "as one that is constant within each group."
    )

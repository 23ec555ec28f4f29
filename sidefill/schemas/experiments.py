"""The requests and responses of the analysis of a designed experiment."""

from typing import Annotated

from pydantic import Field

from sidefill.schemas.base import ACCEPT_SCALAR, Level, Request, ResponseWithIssues


class VariancesRequest(Request):
    trait: str | None = None
    """The trait to analyze, if there are several. By default the main one, such as yield."""
    level: Level = 0.95


class MeansRequest(VariancesRequest):
    by: Annotated[list[str], ACCEPT_SCALAR, Field(max_length=20)] = []
    """A factor's name: a treatment, the varieties or a category. Repeat it for a combination. By
    default, the varieties and all treatments."""


class Analysis(ResponseWithIssues):
    trait: str | None
    """The trait that was analyzed. Null if there is only one."""
    level: float
    """The intervals' coverage probability."""
    environments: list[str]
    """The sites and years, which are random effects. The results hold for the population that
    they are a sample of."""


class Means(Analysis):
    """Adjusted means, also called BLUEs, least-squares means or estimated marginal means."""

    by: list[str]
    """The factors' names."""
    ids: list[str]
    """Each combination's levels, joined by `/`."""
    levels: list[list[str]]
    """Each combination's level of each factor."""
    mean: list[float]
    """The unshrunken means, in Y's units, with equal weights for the other treatments' levels."""
    sd: list[float]
    """Their standard errors. They include block and site effects, which cancel in a difference."""
    lower: list[float]
    """The credible intervals' lower ends."""
    upper: list[float]
    """The credible intervals' upper ends."""
    n_observed: list[int]
    """The number of observations of each combination."""
    mean_sed: float | None
    """The root mean square standard error of a difference (SED). Null for a single mean."""


class Comparisons(Analysis):
    """Every pair of adjusted means. The intervals are not adjusted for multiple comparisons."""

    by: list[str]
    """The factors' names."""
    first: list[str]
    """Each pair's first level, or its levels joined by `/`."""
    second: list[str]
    """Each pair's second level, or its levels joined by `/`."""
    difference: list[float]
    """The first mean minus the second, in Y's units."""
    sd: list[float]
    """The standard error of that difference (SED)."""
    lower: list[float]
    """The credible intervals' lower ends."""
    upper: list[float]
    """The credible intervals' upper ends."""
    p_positive: list[float]
    """The posterior probability that the difference is above 0."""


class Variances(Analysis):
    components: list[str]
    """The error strata, such as `block × variety` for main plots, and last `residual`."""
    variance: list[float]
    """Each variance component's posterior median, in the square of Y's units."""
    lower: list[float]
    """The lower ends of the variances' credible intervals."""
    upper: list[float]
    """The credible intervals' upper ends."""
    sd: list[float]
    """The square roots of `variance`, in Y's units."""
    cv: float | None
    """The coefficient of variation: the residual sd as a percentage of the mean. Null unless the
    mean is positive and no value is negative."""

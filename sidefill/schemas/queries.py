"""The requests and responses of queries on a result."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sidefill.schemas.base import Level, Request, ResponseModel, ResponseWithIssues
from sidefill.schemas.datasets import Ids
from sidefill.schemas.predictions import NewEntitiesRequest
from sidefill.schemas.results import Order

AxisName = Literal["rows", "columns"]
Goal = Literal["accuracy", "best"]
Centre = Literal["columns", "both"]

NO_LIMIT = 2**31
MAX_EFFECTS = 100


class AverageRequest(Request):
    over: list[str] = []
    """Ids to average over, in place of all, or NAME=LEVEL for a part of composite ids, such as
    `loc=Ames`. Repeatable. Columns on separate scales need this or `weights`."""
    weights: list[Annotated[float, Field(ge=-1e100, le=1e100, allow_inf_nan=False)]] = []
    """The weights of a selection index: one for each id averaged, or one for all. They apply in
    each id's units, and are scaled to an absolute sum of 1: 2 and -1 give (2a - b) / 3."""


class RankingCriteria(AverageRequest):
    side: AxisName = "rows"
    """The axis to rank. Each id is scored by its mean over the other axis."""
    top: int | None = Field(default=None, ge=1, le=NO_LIMIT)
    """How many ids count as the best. By default 5, or half of the ids if there are under 10."""
    order: Order = "highest"
    """Which values count as best."""


class RankingRequest(RankingCriteria):
    against: str | list[str] | None = None
    """The id of a check (control) to compare with. Repeat it for the mean of several."""
    future: bool = False
    """Rank for further columns like those averaged, such as next year at the same sites."""
    level: Level = 0.95
    offset: int = Field(default=0, ge=0, le=NO_LIMIT)
    """The number of leading ids to skip."""
    limit: int = Field(default=10_000, ge=1, le=NO_LIMIT)
    """The maximum number of ids on a page."""


class ScalarEstimate(ResponseModel):
    mean: float
    """The posterior mean."""
    sd: float
    """The posterior standard deviation."""
    lower: float
    """The credible interval's lower end."""
    upper: float
    """The credible interval's upper end."""


class Difference(ScalarEstimate):
    p_positive: float
    """The posterior probability that the difference is above 0."""


class Ranking(ResponseWithIssues):
    """Rows or columns ranked by their shrunken posterior means (BLUPs), best first."""

    side: AxisName
    """Whether these are rows or columns."""
    top: int
    """How many ids count as the best, for `p_top`."""
    level: float
    """The intervals' coverage probability."""
    total: int
    """The number of ids ranked, on all pages."""
    offset: int
    """The number of ids before this page."""
    next_offset: int | None
    """Where the next page starts. Null on the last."""
    ids: list[str]
    """The row ids or the column ids."""
    mean: list[float]
    """Each id's posterior mean (BLUP), averaged over the other axis, in Y's units."""
    sd: list[float]
    """The posterior sds of those means."""
    lower: list[float]
    """The credible intervals' lower ends."""
    upper: list[float]
    """The upper ends of those intervals."""
    p_top: list[float]
    """The posterior probability of being among the `top` best."""
    rank_lower: list[int]
    """The best end of an interval for the true rank, where 1 is best."""
    rank_upper: list[int]
    """The worst end of the interval for the true rank."""
    stability_sd: list[float]
    """The sd of each id's interaction with the other axis, in Y's units. Lower is more stable."""
    n_observed: list[int]
    """The number of averaged cells that were observed."""
    p_beats: list[float] | None = None
    """The posterior probability of being better than the checks in `against`."""
    difference: list[float] | None = None
    """Each id's mean minus the mean of the checks."""
    difference_lower: list[float] | None = None
    """The lower ends of those differences' intervals."""
    difference_upper: list[float] | None = None
    """The upper ends of those intervals."""
    percent_of_checks: list[float] | None = None
    """Each id's mean as a percentage of the checks' mean, if that is clearly above 0."""


class Block(Request):
    rows: Ids | None = None
    """The block's row ids. By default, all fitted rows."""
    columns: Ids | None = None
    """The block's column ids. By default, all fitted columns."""


class ContrastRequest(NewEntitiesRequest):
    first: Block
    """The block whose mean is the first term."""
    second: Block
    """The block whose mean is subtracted."""
    level: Level = 0.95


class Contrast(ResponseWithIssues, Difference):
    """The first block's mean minus the second's, in Y's units."""

    level: float
    """The interval's coverage probability."""


class EffectsRequest(AverageRequest):
    """`over` names columns, and then only the rows' covariates are reported."""

    level: Level = 0.95
    limit: int = Field(default=20, ge=1, le=MAX_EFFECTS)
    """The maximum number of effects."""


class EffectCurve(ResponseModel):
    """The partial dependence of Y's mean on a covariate."""

    at: list[float]
    """The covariate's values."""
    is_date: bool
    """Whether the values in `at` are days since 1970."""
    mean: list[float]
    """Posterior means."""
    lower: list[float]
    """The lower ends of intervals for the curve's shape, with its overall level taken as known."""
    upper: list[float]
    """The upper ends of those intervals."""


class Effect(Difference):
    label: str
    """Such as `trt: treated − control`, or `rain, per unit`."""
    kind: Literal["difference", "slope", "interaction"]
    """An interaction is how much one covariate's effect changes with another. With a `row` or a
    `column`, it is the effect in that row or column."""
    covariates: list[str]
    """The names of the covariates involved."""
    row: str | None = None
    """The row that the effect is for. Null if it is an average over rows."""
    column: str | None = None
    """The column that the effect is for. Null if it is an average over columns."""
    curve: EffectCurve | None = None
    """Set for a nonlinear effect. The slope is then that of the best linear approximation."""
    ratio: ScalarEstimate | None = None
    """The same effect as a ratio of rates, where the data have an exposure."""
    is_clear: bool
    """Whether its interval excludes 0, or its curve clearly rises or falls somewhere."""
    sentence: str
    """The effect as a sentence."""
    q_value: float | None = None
    """For an effect in one row or column: the false discovery rate among this covariate's
    effects that are at least as significant. The report's threshold is 0.1."""


class VarianceFractions(ResponseModel):
    """Fractions of the variance on the link scale. The first four sum to 1."""

    rows: ScalarEstimate
    """Differences between the rows' means."""
    columns: ScalarEstimate
    """Differences between the columns' means."""
    interaction: ScalarEstimate
    """The interaction of rows and columns."""
    noise: ScalarEstimate
    """The residual variance."""
    covariates: ScalarEstimate | None
    """The part of the first three that the covariates explain. Null in older results."""


class Effects(ResponseWithIssues):
    level: float
    """The intervals' coverage probability."""
    effects: list[Effect]
    """In Y's units, the largest first: main effects, interactions, and then single columns."""
    shares: VarianceFractions
    """The decomposition of Y's variance."""
    terms: dict[str, ScalarEstimate] = {}
    """Each term's fraction. Groups, positions, covariates of single observations and the
    `residual` sum to `noise`."""
    term_parents: dict[str, str] = {}
    """For each of `terms`, the name of the one of `shares` that contains it."""
    heritability: ScalarEstimate | None = None
    """Cullis's generalized broad-sense heritability of the rows' long-run (entry) means: 1 minus
    prediction error variance over genetic variance. Null if columns mix units, if the rows are
    treatments, if a weight is negative, or if the rows have no random effects."""


class NextRequest(RankingCriteria):
    """`over` restricts the columns. `side`, `top`, `order` and `weights` are for `best`."""

    goal: Goal = "accuracy"
    """`accuracy` reduces the whole matrix's error, and `best` identifies the top set."""
    limit: int = Field(default=20, ge=1, le=2000)
    """The maximum number of cells."""

    @model_validator(mode="after")
    def _validate_goal(self) -> Self:
        has_criteria = self.weights or self.top or (self.side, self.order) != ("rows", "highest")
        if has_criteria and self.goal != "best":
            raise ValueError("Set goal to best to use side, top, order or weights")
        return self


class NextCells(ResponseWithIssues):
    """Cells to measure, best first. Each is selected as if the previous ones had been measured."""

    goal: Goal
    """The objective of the design."""
    rows: list[str]
    """Each cell's row id."""
    columns: list[str]
    """Each cell's column id."""
    mean: list[float]
    """Each cell's posterior mean."""
    sd: list[float]
    """Each cell's current posterior sd."""
    gain: list[float]
    """The approximate fraction of the goal's uncertainty that measuring it would remove."""


class PatternsRequest(Request):
    count: int = Field(default=2, ge=1, le=20)
    """The number of patterns (principal components)."""
    centre: Centre = "columns"
    """`columns` removes column means (PCA, GGE). `both` removes row means too (AMMI)."""
    level: Level = 0.95


class PatternScores(ResponseModel):
    """A list for each id, with an entry for each pattern."""

    ids: list[str]
    """The row ids or the column ids."""
    mean: list[list[float]]
    """Posterior means."""
    sd: list[list[float]]
    """Standard deviations."""
    lower: list[list[float]]
    """The credible intervals' lower ends."""
    upper: list[list[float]]
    """The upper ends of those intervals."""


class Patterns(ResponseWithIssues):
    """On the link scale, a centred cell is about its row's scores times its column's."""

    level: float
    """The intervals' coverage probability."""
    shares: list[float]
    """Each pattern's fraction of the centred signal's variance."""
    rows: PatternScores
    """The rows' scores."""
    columns: PatternScores
    """The columns' scores."""


ImputationCount = Annotated[int, Field(ge=1, le=200)]
ImputationSeed = Annotated[int, Field(ge=0, le=2**53 - 1)]


class ImputationsRequest(Request):
    count: ImputationCount = 20
    """The number of completed matrices."""
    seed: ImputationSeed = 0
    """The same seed and count give the same matrices, however they are paged."""


class ImputationPage(ResponseModel):
    row_ids: list[str]
    """The ids of this page's rows."""
    column_ids: list[str]
    """The ids of all columns."""
    row_offset: int
    """The zero-based index of this page's first row."""
    next_row_offset: int | None
    """Where the next page starts. Null on the last."""
    levels: dict[str, list[str]] = {}
    """By column id, a categorical column's levels. Its cells hold zero-based indices."""
    imputations: list[list[list[float]]]
    """Each is Y with its missing cells imputed by one joint draw, noise included."""

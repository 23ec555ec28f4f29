"""The summary, diagnostics and matrices of a finished fit."""

from typing import Annotated, Any, Literal

from pydantic import Field, computed_field

from sidefill.core.config import DEFAULT_FAMILY
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.registry import MODELS
from sidefill.issues import Issue
from sidefill.schemas.base import ResponseModel, ResponseWithIssues, document_choices
from sidefill.schemas.verdict import Verdict

Interval = Literal["credible", "predictive"]
Order = Literal["highest", "lowest"]
Statistic = Literal["mean", "sd", "lower", "upper", "median"]
Family = Annotated[str, document_choices(lambda: [*FAMILIES, "categorical"])]
# It is not validated, so that a result opens where its model is not registered.
Model = Annotated[str, document_choices(lambda: list(MODELS))]
Scales = Literal["shared", "separate"]
Purpose = Literal["choose", "explain", "fill"]


class Values(ResponseModel):
    """Posterior summaries of a list of quantities."""

    level: float
    """The intervals' coverage probability."""
    mean: list[float]
    """Posterior means."""
    sd: list[float]
    """Standard deviations, in the same sense as the intervals."""
    lower: list[float]
    """The intervals' lower ends."""
    upper: list[float]
    """The intervals' upper ends."""
    median: list[float]
    """Medians. For a cell, that of a new observation."""


class ScaleDiagnostics(ResponseModel):
    rhat: float
    """R-hat, which is near 1 where the chains agree."""
    ess_bulk: float
    """The bulk effective sample size."""


class Diagnostics(ResponseModel):
    """R-hat and effective sample sizes (ESS) are of some cells' signals and some coefficients."""

    converged: bool
    """Whether the imputations, their intervals, and the row and column means have converged."""
    chains: int
    """The number of chains, each from a different initial state."""
    warmup: int
    """Sweeps per chain that were discarded."""
    draws: int
    """The number of draws per chain."""
    stored_draws: int
    """The number of draws over all chains after thinning, from which summaries are computed."""
    rhat_median: float
    """The median R-hat, which is near 1 where the chains agree."""
    rhat_max: float
    """The maximum R-hat."""
    ess_bulk_median: float
    """The median bulk ESS."""
    ess_bulk_min: float
    """The minimum bulk ESS."""
    ess_tail_min: float
    """The minimum tail ESS."""
    sigma: ScaleDiagnostics | None
    """The diagnostics of σ, which do not affect the verdict. Null where σ is fixed."""
    tau: ScaleDiagnostics | None
    """The diagnostics of τ. Null where it is fixed."""
    sweep: Literal["compiled", "numpy"] | None = None
    """Which code drew the samples. It is `numpy` for the bilinear model, and `compiled` for the
    others. Null in older results."""
    monte_carlo_error: float | None = None
    """The typical Monte Carlo error of an imputation, in predictive sds. Null if it is not finite,
    and in older results."""
    rough: list[Literal["fills", "means", "effects", "noise"]] = []
    """The quantities that have not converged. `fills` are the imputations. `noise` is the split of
    signal from noise, on which `fitted`, credible intervals and `sigma` depend."""
    acceptance_rate: float | None = None
    """The mean acceptance probability of the Langevin proposals after warm-up. `lmc` accepts them
    all, so there a rate well below 1 indicates bias. Null under `gibbs`, and in older results."""
    step_size: float | None = None
    """The Langevin step size after warm-up, on the scale of the option `step_size`. It is the
    median if chains or updates adapted separately. Null where `acceptance_rate` is."""


class GridPoint(ResponseModel):
    tau: float
    """The prior's scale τ that was tried."""
    temperature: float
    """The λ that was tried."""
    rmse: float
    """The root mean squared error on held-out observations."""
    log_score: float
    """The mean log predictive density of held-out observations. The maximum is selected."""


class OracleBound(ResponseModel):
    """The paper's bound on the mean squared error per cell, and the constants behind it."""

    theorem: Literal[1, 3]
    """Its number in the paper: 1 for a complete Y, and 3 for an incomplete one."""
    c: float
    """C, the bound on the signal's size."""
    sigma: float
    """σ of the noise's moment condition."""
    xi: float
    """ξ of the noise's moment condition."""
    delta: float
    """δ, the inequality's slack."""
    epsilon: float
    """ε, the probability that the bound fails."""
    bound: float
    """The bound, in the square of Y's units."""
    kind: Literal["plug-in"] = "plug-in"
    """The estimate and its rank stand in for the true M, so this is no guarantee."""


class Score(ResponseModel):
    rmse: float
    """The root mean squared error on held-out values, by their weights if they have any."""
    coverage: float
    """The fraction of held-out values inside their 95% predictive intervals."""
    crps: float | None = None
    """The continuous ranked probability score, by which choices are made. Lower is better. It is
    in each column's sds if separate scales were tried, and otherwise in Y's units."""


class Trial(Score):
    """A candidate specification, and the scores of its pilot fits on held-out cells."""

    model: Model
    """The model that was tried."""
    family: Family | dict[str, Family]
    """The family that was tried, by column id where columns differ."""
    column_scales: Scales
    """Whether each column had a scale of its own."""
    pattern: bool = False
    """Whether this candidate used the missingness pattern."""


class Censoring(ResponseModel):
    below: float | None = None
    """The lower limit, if there is one."""
    above: float | None = None
    """The upper limit, if there is one."""


class Reasons(ResponseModel):
    """The reason for each decision of model selection."""

    family: str
    """Why this family."""
    column_scales: str
    """Why shared or separate scales."""
    censoring: str
    """Why these limits, or none."""
    outliers: str
    """How outliers were treated, and why."""
    covariates: str = ""
    """Why linear or nonlinear effects."""
    pattern: str = ""
    """Why the missingness pattern was used or not."""
    gaps: str = ""
    """Whether missingness is concentrated at low or high values, or its estimated limit."""


def _collect_scores(fields: dict[str, Any]) -> dict[str, Score]:
    """A stored result may have only the fields that are named for models."""
    return {name: fields[name] for name in ("bilinear", "latent", "mixture") if fields.get(name)}


class Validation(ResponseModel):
    """Scores on held-out cells, including outliers other than isolated typos. Null if skipped."""

    n_held_out: int
    """The number of held-out observations."""
    bilinear: Score | None = None
    """The bilinear model's score."""
    latent: Score | None = None
    """The latent model's score."""
    mixture: Score | None = None
    """The mixture's score."""
    scores: dict[str, Score] = Field(default_factory=_collect_scores)
    """The score of each model that was compared, by name."""
    baseline: Score | None = None
    """The score of row and column means."""
    reason: str
    """Why the model was chosen."""


class FitFacts(ResponseModel):
    """The part of a result that does not depend on the intervals' level."""

    model: Model
    """The model that was fitted."""
    family: Family | dict[str, Family] = DEFAULT_FAMILY
    """The likelihood family, by column id where columns differ."""
    column_scales: Scales = "shared"
    """Whether each column has its own center, scale, noise and family."""
    censoring: Literal["none"] | dict[str, Censoring] | Censoring = "none"
    """The limits that were set or detected, by column id where columns differ."""
    outliers: Literal["auto", "keep"] = "keep"
    """Whether outliers were excluded from the fit, or kept."""
    covariates: Literal["linear", "kernel"] = "linear"
    """Whether effects are nonlinear, on either axis."""
    pattern: bool = False
    """Whether the missingness pattern was used."""
    n_suspects: int | None = None
    """The number of outliers. Null, like `reasons`, in a result of format 1."""
    reasons: Reasons | None = None
    """The reason for each decision of model selection."""
    trials: list[Trial] = []
    """The candidates, most plausible first. A later one is selected only if it scores clearly
    better. Those eliminated early are omitted."""
    method: Annotated[str, document_choices(lambda: ["mala", "lmc", "gibbs"])]
    """The sampler that was used."""
    sigma: float
    """The noise sd on the link scale, which for one Gaussian scale is in Y's units."""
    tau: float
    """The prior's scale τ, as fixed or as learned."""
    temperature: float
    """λ as fixed, or else m / (2σ²) for m observations."""
    rank: int
    """The number of singular values that exceed the noise level."""
    rank_cap: int | None = None
    """The latent model's number of factors."""
    diagnostics: Diagnostics
    """How well the chains mixed."""
    validation: Validation | None = None
    """The holdout scores. Null if the options fixed the model and no cell was held out."""
    cross_validation: list[GridPoint] | None = None
    """The points that were tried, where tuning was by cross-validation."""
    theory: OracleBound | None = None
    """The paper's bound, where tuning was by theory."""
    continued: bool = False
    """Whether it reused the model selection of its warm start. If not, the notes say why."""
    warnings: list[str]
    """What to know before relying on this fit, each with what to do."""
    issues: list[Issue] = []
    """The verdict's issues, which include the `warnings`, and then the notes."""

    @property
    def model_score(self) -> Score | None:
        """The score of the model that was fitted."""
        return self.validation.scores.get(self.model) if self.validation else None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def shares_a_unit(self) -> bool:
        """Whether the columns seem to be in one unit, so that a row's mean makes sense. They may
        have separate scales all the same, if those only predicted better."""
        first = next((trial for trial in self.trials if trial.model == self.model), self)
        return "shared" in (self.column_scales, first.column_scales)


class FitSummary(FitFacts):
    verdict: Verdict
    """The overall reliability of the fit."""
    purpose: Purpose = "choose"
    """The question that the report leads with, as set or as inferred from the table."""
    singular_values: Values
    """The singular values of the centered signal, on the same scale as `sigma`."""


class Matrices(ResponseWithIssues):
    """Posterior summaries as lists of rows."""

    level: float
    """The intervals' coverage probability."""
    row_offset: int
    """The zero-based index of this page's first row."""
    next_row_offset: int | None
    """Where the next page starts. Null on the last."""
    mean: list[list[float]]
    """Posterior means."""
    sd: list[list[float]]
    """Standard deviations, in the same sense as the intervals."""
    lower: list[list[float]]
    """The intervals' lower ends."""
    upper: list[list[float]]
    """The intervals' upper ends."""
    median: list[list[float]]
    """Medians. For a cell, that of a new observation, and so a value that could occur."""


class CoefficientPage(Matrices):
    x_names: list[str]
    """This page's rows: X's covariates, or Y's row ids where there is no X."""
    z_names: list[str]
    """The columns: Z's covariates, or Y's column ids where there is no Z."""


class CellPage(Matrices):
    levels: dict[str, list[str]] = {}
    """By column id, a categorical column's levels. Its cells hold the zero-based index of the
    most probable level, and in `sd` the probability of any other."""
    row_ids: list[str]
    """The ids of this page's rows."""
    column_ids: list[str]
    """The ids of all columns."""


class Suspects(ResponseWithIssues):
    """Outliers: observations far from their predictions, the most extreme first."""

    rows: list[str]
    """Each outlier's row id."""
    columns: list[str]
    """Each outlier's column id."""
    observed: list[float]
    """The values as given."""
    expected: list[float]
    """The values predicted from the other observations."""

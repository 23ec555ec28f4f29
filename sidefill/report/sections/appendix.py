"""How the files were read, which model was selected, and how it was sampled."""

from collections.abc import Iterator

from sidefill.assessment.formatting import format_number
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.registry import MODELS
from sidefill.core.predictive import summarize_draws
from sidefill.queries.matrices import build_matrix, drop_categorical_columns
from sidefill.report import plots
from sidefill.report.findings import Findings
from sidefill.report.formatting import Column, NumberColumn, build_table
from sidefill.schemas.report import Section, SvgFigure, TextTable
from sidefill.schemas.results import FitFacts
from sidefill.stored_fit import StoredFit

_MAX_SINGULAR_VALUES = 24


def build_appendix_sections(findings: Findings) -> Iterator[Section]:
    fit = findings.fit
    if fit.description.notes:
        yield Section(
            id="notes",
            title="How the files were read",
            about="y is the table of values, x describes its rows, and z describes its columns.",
            points=fit.description.notes,
        )
    yield Section(
        id="appendix",
        title="Appendix: model and sampler",
        about=" ".join(filter(None, _describe_model(fit.facts))),
        table=_build_score_table(fit.facts),
        pictures=[_plot_singular_values(fit), _plot_traces(fit)] if len(fit.observed) else [],
        notes=[" ".join(_describe_sampler(fit.facts, fit.options["seed"]))],
    )


def _describe_model(facts: FitFacts) -> Iterator[str | None]:
    description = f": {MODELS[facts.model].description}" if facts.model in MODELS else ""
    yield f"The {facts.model} model was fitted{description}."
    if facts.validation:
        yield facts.validation.reason
    if reasons := facts.reasons:
        if isinstance(facts.family, str):
            yield f"The family is {facts.family}."
        yield reasons.family
        if facts.column_scales == "separate":
            yield from ("Each column has its own scale.", reasons.column_scales)
        if facts.censoring != "none":
            yield reasons.censoring
        if facts.covariates == "kernel":
            yield reasons.covariates
        if facts.pattern:
            yield reasons.pattern
    family = FAMILIES.get(str(facts.family))
    has_units = facts.column_scales == "shared" and family and family.keeps_units
    noise = f", and the noise sd is {format_number(facts.sigma)}" if has_units else ""
    yield f"The estimated rank is {facts.rank}{noise}."


def _describe_sampler(facts: FitFacts, seed: int) -> Iterator[str]:
    run = facts.diagnostics
    yield f"{run.chains} chains of {run.draws:,} draws by {facts.method}, seed {seed}."
    if run.acceptance_rate is not None:
        yield f"Step size {run.step_size:.3g}, acceptance rate {run.acceptance_rate:.0%}."
    if run.monte_carlo_error:
        yield f"Monte Carlo error of the imputations {run.monte_carlo_error:.2f} predictive sds."
    if "noise" in run.rough:
        yield "The noise sd has not converged."
    yield f"Largest R-hat {run.rhat_max:.3f}."
    yield f"Smallest effective sample size {run.ess_bulk_min:.0f}."


def _build_score_table(facts: FitFacts) -> TextTable | None:
    if not ((validation := facts.validation) and validation.baseline):
        return None
    labels = [
        f"{name.capitalize()} model{' (selected)' if name == facts.model else ''}"
        for name in validation.scores
    ]
    scores = [*validation.scores.values(), validation.baseline]
    columns = [
        Column(f"On {validation.n_held_out:,} held-out values", [*labels, "Row and column means"]),
        NumberColumn("RMSE", [format_number(score.rmse) for score in scores]),
        NumberColumn("CRPS", [format_number(score.crps) if score.crps else "" for score in scores]),
        NumberColumn("Coverage of 95% intervals", [f"{score.coverage:.1%}" for score in scores]),
    ]
    return build_table(columns)


def _plot_singular_values(fit: StoredFit) -> SvgFigure:
    values = summarize_draws(fit.singular_values.T[:_MAX_SINGULAR_VALUES].copy(), 0.95)
    return SvgFigure(
        title="Singular values",
        caption="The strength of each pattern. Coloured ones exceed the noise threshold.",
        svg=plots.plot_singular_values(values, fit.facts.rank),
    )


def _plot_traces(fit: StoredFit) -> SvgFigure:
    predictive, matrix = fit.predictive, drop_categorical_columns(build_matrix(fit, "fitted"), fit)
    i, j = (size // 2 for size in matrix.shape)
    cell = predictive.on_link_scale.draw_means(matrix.rows[i : i + 1], matrix.columns[j : j + 1])
    shape = predictive.chain_count, -1
    traces = {
        f"{matrix.row_labels[i]}, {matrix.column_labels[j]}": cell.reshape(shape),
        "noise sd": predictive.scalars["sigma"].reshape(shape),
    }
    caption = "The draws of one cell and of the noise sd. The chains should overlap."
    return SvgFigure(title="Traces", caption=caption, svg=plots.plot_traces(traces))

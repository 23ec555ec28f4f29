"""The average effects of covariates, and trajectories over time."""

from collections.abc import Iterator

import numpy as np

from sidefill.core.arrays import select_evenly_spaced
from sidefill.core.predictive import summarize_draws
from sidefill.ingest.nouns import capitalize_phrase
from sidefill.queries.common import orient_pair
from sidefill.queries.effects.sentences import describe_curve, format_copula, is_nonlinear
from sidefill.report import plots
from sidefill.report.findings import Findings
from sidefill.report.formatting import format_interval_name, join_phrases
from sidefill.report.sections.correlations import describe_correlations
from sidefill.report.sections.entity_effects import describe_entity_effects
from sidefill.schemas.report import Section, SvgFigure

_MAX_HEADLINE_EFFECTS, _MAX_LISTED_EFFECTS, _MAX_CURVES = 3, 8, 2
_TRAJECTORY_QUANTILES = np.array([0.1, 0.5, 0.9])
_MAX_TIME_POINTS, _MAX_CANDIDATE_TRAJECTORIES, _DRAW_COUNT = 200, 100, 200


def describe_effects(findings: Findings) -> list[str]:
    """Return the headline for the purpose `explain`."""
    sentences = [*describe_entity_effects(findings, is_brief=True)][:_MAX_HEADLINE_EFFECTS]
    sentences += describe_average_effects(findings)[:_MAX_HEADLINE_EFFECTS]
    sentences = [*sentences, *_describe_time_trend(findings)][: _MAX_HEADLINE_EFFECTS + 1]
    if len(findings.null_covariates) <= _MAX_HEADLINE_EFFECTS or not sentences:
        sentences += _describe_null_covariates(findings, 12)
    return sentences + describe_correlations(findings)[:1]


def describe_average_effects(findings: Findings) -> list[str]:
    """Omit the effects in single entities, which have their own section."""
    return [
        effect.sentence
        for effect in findings.significant_effects
        if effect.kind != "interaction" or effect.q_value is None
    ]


def build_effect_sections(findings: Findings) -> Iterator[Section]:
    points = describe_average_effects(findings)[:_MAX_LISTED_EFFECTS]
    if points or findings.null_covariates:
        yield Section(
            id="effects",
            title=f"What drives {findings.names.value or 'the values'}",
            about="The largest effects first. An association need not be causal." if points else "",
            points=points,
            pictures=_plot_curves(findings),
            notes=_describe_null_covariates(findings, 30),
        )


def build_trajectory_sections(findings: Findings) -> Iterator[Section]:
    """Plot the entities whose means are at `_TRAJECTORY_QUANTILES`."""
    fit, time = findings.fit, findings.time_axis
    if time is None or not fit.facts.shares_a_unit:
        return
    predictive, axis = fit.predictive.limit_draws(_DRAW_COUNT), 1 - time.axis
    points = select_evenly_spaced(len(time.indices), _MAX_TIME_POINTS)
    entities = predictive.get_entities(axis)
    periods = predictive.get_entities(time.axis)[time.indices[points]]
    candidates = fit.observed.select_observed_entities(axis, _MAX_CANDIDATE_TRAJECTORIES)
    means = predictive.draw_means(entities[candidates], periods, axis, step=50).mean(axis=(1, 2))
    ranks = (_TRAJECTORY_QUANTILES * len(candidates)).astype(int)
    selected = np.unique(candidates[np.argsort(means)[ranks]])
    fitted = summarize_draws(
        predictive.draw_means(entities[selected], periods, axis), findings.level
    )
    ids = [fit.description.sides[axis].ids[index] for index in selected]
    bands = np.stack([fitted.lower, fitted.mean, fitted.upper], axis=1)
    block = orient_pair(axis, selected, time.indices[points])
    observed = fit.training_cells.select_block(*block).to_matrix()
    svg = plots.plot_series(
        time.times[points],
        (time.name, findings.names.value or "value"),
        dict(zip(ids, bands, strict=True)),
        observed.T if axis else observed,
    )
    figure = SvgFigure(
        title=f"A low, a median and a high {findings.names.sides[axis].singular}",
        caption="Dots are observed values. Lines are expected values, with "
        f"{format_interval_name(findings.level)}s.",
        svg=svg,
    )
    yield Section(id="time", title="Trajectories over time", pictures=[figure])


def _describe_null_covariates(findings: Findings, max_count: int) -> list[str]:
    names = join_phrases(findings.null_covariates, max_count)
    return [f"No clear effect was found for {names}."] if names else []


def _describe_time_trend(findings: Findings) -> Iterator[str]:
    """Describe the average over time, unless the effect of a time covariate already does."""
    time, analysis = findings.time_axis, findings.effect_analysis
    covariates = {name for effect in findings.significant_effects for name in effect.covariates}
    if time and analysis and time.name not in covariates:
        subject = capitalize_phrase(format_copula(findings.names.value))
        if curve := analysis.compute_time_curve():
            yield describe_curve(subject, time.name, curve)


def _plot_curves(findings: Findings) -> list[SvgFigure]:
    figures: list[SvgFigure] = []
    for effect in findings.significant_effects:
        if effect.curve and is_nonlinear(effect.curve) and len(figures) < _MAX_CURVES:
            name, ids = effect.covariates[0], filter(None, (effect.row, effect.column))
            figure = SvgFigure(
                title=", for ".join([name, *ids]),
                caption="Partial dependence: the average with all other covariates held fixed. The "
                f"band is a {format_interval_name(findings.level)} for the curve's shape.",
                svg=plots.plot_curve(effect.curve, name, findings.names.value or "value"),
            )
            figures.append(figure)
    return figures

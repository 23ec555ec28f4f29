"""A designed experiment's adjusted means, dose-response curves and interactions."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from sidefill.assessment.formatting import format_number
from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.nouns import Noun, capitalize_phrase
from sidefill.report import plots
from sidefill.report.experiment import Interaction, TraitAnalysis
from sidefill.report.findings import Findings
from sidefill.report.formatting import (
    Column,
    NumberColumn,
    build_interval_columns,
    build_table,
    format_interval_name,
    format_range,
    join_phrases,
)
from sidefill.schemas.experiments import Means
from sidefill.schemas.report import Section, SvgFigure

_MAX_TABLE_ROWS, _MAX_TABLE_COLUMNS, _MAX_INTERACTION_TABLES = 30, 8, 3
_MAX_HEADLINE_TREATMENTS, _MIN_DOSES, _MAX_CURVES = 3, 3, 6


def describe_treatments(findings: Findings) -> Iterator[str]:
    """Give each treatment's range of means, and the significant interactions."""
    if (analysis := findings.analysis) is None:
        return
    for name in analysis.treatments[:_MAX_HEADLINE_TREATMENTS]:
        means = analysis.means[name]
        low, high = int(np.argmin(means.mean)), int(np.argmax(means.mean))
        if low == high:
            continue
        values = [format_number(means.mean[index], _get_precision(means)) for index in (low, high)]
        yield capitalize_phrase(
            f"{_describe_scope(means)}the adjusted mean {_get_value_name(findings)} ranges from "
            f"{values[0]} for {name} {means.ids[low]} to {values[1]} for {name} "
            f"{means.ids[high]}, a difference of {_describe_pair(analysis, name, low, high)[0]}."
        )
    for interaction in analysis.interactions[:_MAX_INTERACTION_TABLES]:
        if interaction.p_value < 1 - findings.level:
            yield _describe_interaction(findings, interaction)


def describe_entries(findings: Findings) -> Iterator[str]:
    """Compare the two entries with the best adjusted means."""
    analysis = findings.analysis
    if not (analysis and analysis.entry and len(analysis.means[analysis.entry].ids) > 1):
        return
    means = analysis.means[analysis.entry]
    best, second, *_ = _sort_levels(findings, means)
    difference, is_significant = _describe_pair(analysis, analysis.entry, best, second)
    yield capitalize_phrase(
        f"{_describe_scope(means)}the {findings.criteria.order} adjusted mean "
        f"{_get_value_name(findings)} is that of {findings.names.row.format_id(means.ids[best])}, "
        f"{format_number(means.mean[best], _get_precision(means))}. It differs from the next, "
        f"{means.ids[second]}, by {difference}"
        f"{'' if is_significant else ', so the two cannot be distinguished'}."
    )


def build_mean_sections(findings: Findings) -> Iterator[Section]:
    if isinstance(error := findings.analysis_or_error, InputError):
        yield Section(id="means", title="No adjusted means", about=str(error))
    if (analysis := findings.analysis) is None:
        return
    for index, means in enumerate(analysis.means.values()):
        yield _build_means_section(findings, analysis, means, index)
    for index, interaction in enumerate(analysis.interactions[:_MAX_INTERACTION_TABLES]):
        section = _build_interaction_section(findings, interaction, index)
        if index == _MAX_INTERACTION_TABLES - 1:
            others = analysis.interactions[_MAX_INTERACTION_TABLES:]
            section.notes.extend(_describe_interaction(findings, other) for other in others)
        yield section


def _build_means_section(
    findings: Findings, analysis: TraitAnalysis, means: Means, index: int
) -> Section:
    [name], precision, checks = means.by, _get_precision(means), list[str]()
    rows, notes = list(range(len(means.ids))), [_describe_precision(analysis, means)]
    if name == analysis.entry or len(rows) > _MAX_TABLE_ROWS:
        checks = findings.checks.ids if name == analysis.entry else []
        order = enumerate(_sort_levels(findings, means))
        rows = [row for rank, row in order if rank < _MAX_TABLE_ROWS or means.ids[row] in checks]
    if len(rows) < len(means.ids):
        notes.append(f"Shown are {len(rows)} of {len(means.ids):,}. The workbook has them all.")
    estimates = np.array([means.lower, means.mean, means.upper])
    labels = [means.ids[row] + (" (check)" if means.ids[row] in checks else "") for row in rows]
    columns = [
        Column(capitalize_phrase(name), labels),
        NumberColumn("Adjusted mean", [format_number(means.mean[row], precision) for row in rows]),
        *build_interval_columns(estimates[:, rows], precision, means.level),
        NumberColumn("Observations", [f"{means.n_observed[row]:,}" for row in rows], is_minor=True),
    ]
    about = "Adjusted for the design, and not shrunken."
    if len(analysis.means) > 1:
        others = [other for other in analysis.means if other != name]
        about += f" Averaged over the levels of {join_phrases(others)}."
    if means.environments:
        about += f" These hold {_describe_scope(means)}and not only for the observed ones."
    return Section(
        id=_format_section_id("means", index),
        title=f"Adjusted mean {_get_value_name(findings)} by {name}",
        about=about,
        table=build_table(columns),
        notes=[*notes, *([] if index else means.notes)],
        pictures=list(_plot_dose_response(findings, name, means.ids, {name: estimates})),
    )


def _build_interaction_section(findings: Findings, interaction: Interaction, index: int) -> Section:
    """Tabulate the combinations with the larger factor as the rows, and plot them along a dose."""
    means, precision = interaction.means, _get_precision(interaction.means)
    levels = [list(dict.fromkeys(labels)) for labels in zip(*means.levels, strict=True)]
    estimates = np.reshape([means.lower, means.mean, means.upper], (3, *map(len, levels)))
    axis = int(len(levels[1]) > len(levels[0]))
    table, figures = None, list[SvgFigure]()

    def split_estimates(axis: int) -> dict[str, Array]:
        """Return the estimates along `axis`, for each level of the other factor."""
        name = means.by[1 - axis]
        return {
            label if label[:1].isalpha() else f"{name} {label}": estimates.take(k, 2 - axis)
            for k, label in enumerate(levels[1 - axis])
        }

    if len(levels[axis]) <= _MAX_TABLE_ROWS and len(levels[1 - axis]) <= _MAX_TABLE_COLUMNS:
        columns = [
            NumberColumn(label, [format_number(mean, precision) for mean in band[1]])
            for label, band in split_estimates(axis).items()
        ]
        table = build_table([Column(capitalize_phrase(means.by[axis]), levels[axis]), *columns])
    for dose_axis in (axis, 1 - axis):
        bands = split_estimates(dose_axis)
        figures += _plot_dose_response(findings, means.by[dose_axis], levels[dose_axis], bands)
    note = f"Adjusted means. Their average SED is {_format_sed(means)}."
    return Section(
        id=_format_section_id("interaction", index),
        title=f"Interaction of {join_phrases(means.by)}",
        points=[_describe_interaction(findings, interaction)],
        table=table,
        notes=[note if table else "The workbook has the means of the combinations."],
        pictures=figures[:1],
    )


def _plot_dose_response(
    findings: Findings, name: str, levels: list[str], bands: dict[str, Array]
) -> Iterator[SvgFigure]:
    """Yield a figure for a numeric treatment. Each band is (lower, mean, upper) × `levels`."""
    doses = np.asarray(pd.to_numeric(levels, errors="coerce"), float)
    is_treatment = findings.analysis and name in findings.analysis.treatments
    if not (is_treatment and np.isfinite(doses).all()):
        return
    if len(doses) < _MIN_DOSES or len(bands) > _MAX_CURVES:
        return
    order = np.argsort(doses)
    bands = {label: band[:, order] for label, band in bands.items()}
    dots = np.array([band[1] for band in bands.values()])
    yield SvgFigure(
        title=f"Dose-response curve for {name}",
        caption=f"Dots are adjusted means, and bands are {format_interval_name(findings.level)}s.",
        svg=plots.plot_series(doses[order], (name, _get_value_name(findings)), bands, dots),
    )


def _describe_interaction(findings: Findings, interaction: Interaction) -> str:
    (first, second), p_value = interaction.means.by, interaction.p_value
    evidence = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if p_value < 1 - findings.level:
        return f"The effect of {second} depends on {first} (interaction, {evidence})."
    return f"There is no clear interaction of {first} and {second} ({evidence})."


def _describe_pair(analysis: TraitAnalysis, name: str, i: int, j: int) -> tuple[str, bool]:
    """Describe the absolute difference of two means, and return whether it is significant."""
    means, pairs = analysis.means[name], analysis.comparisons.get(name)
    difference = abs(means.mean[i] - means.mean[j])
    text = format_number(difference, precision := _get_precision(means))
    if pairs is None:
        threshold = special.ndtri((1 + means.level) / 2) * (means.mean_sed or 0)
        return f"{text} (average SED {_format_sed(means)})", difference > threshold
    k = list(combinations(range(len(means.ids)), 2)).index((min(i, j), max(i, j)))
    sign = -1 if pairs.difference[k] < 0 else 1
    lower, upper = sorted([sign * pairs.lower[k], sign * pairs.upper[k]])
    interval = f"{format_interval_name(pairs.level)} {format_range(lower, upper, precision)}"
    return f"{text} (SED {format_number(pairs.sd[k])}, {interval})", lower > 0


def _describe_precision(analysis: TraitAnalysis, means: Means) -> str:
    cv = analysis.variances.cv
    return (
        f"Average standard error of a difference (SED): {_format_sed(means)}."
        + ("" if cv is None else f" Coefficient of variation (CV): {cv:.1f}%.")
        + " Compare means by the SED, since their intervals include errors that they share."
    )


def _describe_scope(means: Means) -> str:
    """Return an opening clause if environments are random."""
    plurals = [Noun.from_any_header(name).plural for name in means.environments]
    return f"in the long run, with {join_phrases(plurals)} as random effects, " if plurals else ""


def _sort_levels(findings: Findings, means: Means) -> list[int]:
    sign = -1 if findings.criteria.order == "highest" else 1
    return np.argsort(sign * np.array(means.mean), kind="stable").tolist()


def _get_precision(means: Means) -> float:
    """Return the sd by which `format_number` rounds the means."""
    return (means.mean_sed or means.sd[0]) / 2


def _format_sed(means: Means) -> str:
    return "undefined" if means.mean_sed is None else format_number(means.mean_sed)


def _get_value_name(findings: Findings) -> str:
    return findings.analyzed_trait or findings.names.value or "value"


def _format_section_id(prefix: str, index: int) -> str:
    return f"{prefix}-{index + 1}" if index else prefix

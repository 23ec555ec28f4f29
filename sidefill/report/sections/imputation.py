"""A data frame's missing values, their imputations, and each column's accuracy."""

from collections.abc import Iterator
from itertools import batched

import numpy as np

from sidefill.assessment.formatting import format_number
from sidefill.core.arrays import Array, find_largest, iterate_groups, select_evenly_spaced
from sidefill.core.data import Observations
from sidefill.queries.matrices import build_matrix
from sidefill.report import plots
from sidefill.report.findings import Findings
from sidefill.report.formatting import (
    Column,
    NumberColumn,
    build_bar_column,
    build_table,
    join_phrases,
)
from sidefill.schemas.report import Section, SvgFigure
from sidefill.stored_fit import StoredFit

_MAX_COLUMNS, _MAX_IMPUTED_ROWS, _MAX_NAMED_COLUMNS = 40, 1000, 5
_MAX_ROW_BINS, _RUGS_PER_FIGURE, _MAX_RUGS = 300, 6, 18
_MIN_HELD_OUT_COUNT = 10
_HIGH_SKILL, _LOW_SKILL = 0.5, 0.1  # fractions of a column's variance that are predicted
_EXPORT_ADVICE = [
    "To get your own file with its missing values imputed, download it from the web page, or run "
    "“sidefill impute” on it.",
    "The Excel workbook has the completed table with each imputed value marked, and its interval.",
    "A single imputation understates uncertainty. For a test or a regression, use multiple "
    "imputation and pool the results.",
]


def count_missing(fit: StoredFit) -> Array:
    """Count each column's missing cells, including the censored ones."""
    observed = _select_uncensored(fit)
    return observed.shape[0] - np.bincount(observed.columns, minlength=observed.shape[1])


def describe_imputation(findings: Findings) -> Iterator[str]:
    fit, (rows, columns) = findings.fit, findings.names.sides
    observed, counts, skill = _select_uncensored(fit), count_missing(fit), _get_skill(fit)
    names = [
        columns.format_id(id_) if id_.isdigit() else id_ for id_ in fit.description.columns.ids
    ]
    if total := counts.sum():
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        by_column = [f"{counts[column]:,} in {names[column]}" for column in order]
        is_incomplete = np.bincount(observed.rows, minlength=observed.shape[0]) < len(names)
        sentence = (
            f"{'1 missing value was' if total == 1 else f'{total:,} missing values were'} imputed, "
            f"in {rows.format_count(int(is_incomplete.sum()))}: "
            f"{join_phrases(by_column, _MAX_NAMED_COLUMNS, columns.plural)}."
        )
        if censored_count := len(fit.all_observed) - len(observed):
            subset = "All" if 1 < censored_count == total else f"{censored_count:,}"
            verb = "was" if censored_count == 1 else "were"
            sentence += f" {subset} of them {verb} censored, as at a limit of detection."
        yield sentence
        skill = np.where(counts > 0, skill, np.nan)
    else:
        yield "There are no missing values."
    order = np.argsort(-skill, kind="stable")
    if high := [names[column] for column in order if skill[column] >= _HIGH_SKILL]:
        yield f"The other columns predict {join_phrases(high, _MAX_NAMED_COLUMNS)} well."
    if low := [names[column] for column in np.flatnonzero(skill < _LOW_SKILL)]:
        suffix = ", so imputations there are imprecise" if total else ""
        yield f"The other columns say little about {join_phrases(low, _MAX_NAMED_COLUMNS)}{suffix}."


def build_imputation_sections(findings: Findings) -> Iterator[Section]:
    counts, notes = count_missing(findings.fit), []
    columns = find_largest(counts, _MAX_COLUMNS)
    if len(columns) < len(counts):
        notes.append(f"These are among the {_MAX_COLUMNS} columns with the most missing values.")
    if counts.any():
        yield _build_missingness_section(findings, columns, notes)
    if findings.fit.column_scores is not None:
        yield _build_accuracy_section(findings.fit, findings.fit.column_scores, columns, notes)
    yield Section(id="file", title="Exporting the imputed data", points=_EXPORT_ADVICE)


def _build_missingness_section(findings: Findings, columns: Array, notes: list[str]) -> Section:
    fit = findings.fit
    counts, ids = count_missing(fit), fit.description.columns.ids
    values = _sample_values(fit, columns[counts[columns] > 0])
    summaries = [_summarize_column(fit, column, *pair) for column, pair in values.items()]
    table = [
        Column("Column", [ids[column] for column in values]),
        NumberColumn("Missing", [f"{counts[column]:,}" for column in values]),
        Column("Observed", [observed for observed, _ in summaries]),
        Column("Imputed", [imputed for _, imputed in summaries]),
    ]
    numeric = [(ids[j], pair) for j, pair in values.items() if j not in fit.categorical_columns]
    rugs = [
        SvgFigure(
            title="Imputed and observed values",
            caption="The upper ticks are observed values, and the lower, orange ones are imputed.",
            svg=plots.plot_rugs(dict(batch)),
        )
        for batch in batched(numeric[:_MAX_RUGS], _RUGS_PER_FIGURE, strict=False)
    ]
    return Section(
        id="gaps",
        title="Missing values and their imputations",
        about="Numeric columns show their mean and range, and categorical ones their most frequent "
        "levels. Imputed values are expected values, so they vary less than observed ones.",
        table=build_table(table),
        pictures=[_plot_missingness(findings, columns), *rugs],
        notes=notes,
    )


def _build_accuracy_section(
    fit: StoredFit, scores: Array, columns: Array, notes: list[str]
) -> Section:
    ids, skill, (held_out_counts, errors, _) = fit.description.columns.ids, _get_skill(fit), scores
    if unscored := [ids[column] for column in columns if np.isnan(skill[column])]:
        notes = [*notes, f"Too few values were held out to score {join_phrases(unscored, 20)}."]
    columns = columns[~np.isnan(skill[columns])]
    error_texts = [
        f"{errors[j]:.0%} wrong" if j in fit.categorical_columns else f"±{format_number(errors[j])}"
        for j in columns
    ]
    counts = [f"{count:,.0f}" for count in held_out_counts[columns]]
    table = [
        Column("Column", [ids[column] for column in columns]),
        NumberColumn("Held-out values", counts, is_minor=True),
        NumberColumn("Typical error", error_texts),
        NumberColumn("Skill", [f"{max(fraction, 0):.0%}" for fraction in skill[columns]]),
        build_bar_column(skill[columns]),
    ]
    return Section(
        id="skill",
        title="Accuracy by column",
        about="Observed values were held out, mostly in incomplete columns, and then predicted. A "
        "skill of 0% is no better than the column's mean or mode, and 100% is no error.",
        table=build_table(table) if len(columns) else None,
        notes=notes,
    )


def _plot_missingness(findings: Findings, columns: Array) -> SvgFigure:
    """Bin the rows of a long table instead of sampling them, so that every missing cell shows."""
    fit, noun = findings.fit, findings.names.row
    row_count = fit.observed.shape[0]
    bins = np.arange(row_count) * min(row_count, _MAX_ROW_BINS) // row_count
    observed = _select_uncensored(fit).select_block(np.arange(row_count), columns)
    counts = np.zeros((len(columns), bins[-1] + 1))
    np.add.at(counts, (observed.columns, bins[observed.rows]), 1)
    ids = [fit.description.columns.ids[column] for column in columns]
    return SvgFigure(
        title="Pattern of missing values",
        caption=f"The {noun.plural} are in file order, left to right. Missing values are orange.",
        svg=plots.plot_missingness(1 - counts / np.bincount(bins), ids, row_count, noun.plural),
    )


def _select_uncensored(fit: StoredFit) -> Observations:
    if not fit.censored:
        return fit.all_observed
    return fit.all_observed.select_subset(~fit.all_observed.is_in(fit.censored, by_value=False))


def _get_skill(fit: StoredFit) -> Array:
    """Return NaN for a column with too few held-out values."""
    if fit.column_scores is None:
        return np.full(fit.observed.shape[1], np.nan)
    held_out_counts, _, skill = fit.column_scores
    return np.where(held_out_counts >= _MIN_HELD_OUT_COUNT, skill, np.nan)


def _sample_values(fit: StoredFit, columns: Array) -> dict[int, tuple[Array, Array]]:
    """Return each column's observed values, and a sample of at least one imputed value."""
    row_count = fit.observed.shape[0]
    observed = _select_uncensored(fit).select_block(np.arange(row_count), columns)
    is_missing = np.ones((row_count, len(columns)), bool)
    is_missing[observed.indices] = False
    rows = np.flatnonzero(is_missing.any(axis=1))
    rows = rows[select_evenly_spaced(len(rows), _MAX_IMPUTED_ROWS)]
    rows = np.union1d(rows, is_missing.argmax(axis=0))
    block = build_matrix(fit, "completed").select_block(rows, columns)
    imputed = block.compute_statistic(slice(None), "mean")
    members = dict(iterate_groups(observed.columns))
    return {
        column: (observed.values[members.get(k, [])], imputed[is_missing[rows, k], k])
        for k, column in enumerate(columns.tolist())
    }


def _summarize_column(fit: StoredFit, column: int, observed: Array, imputed: Array) -> list[str]:
    """Describe the observed values, and the imputed ones."""
    summaries = []
    for values in (observed, imputed):
        if not len(values):
            summaries.append("none")
        elif column in fit.categorical_columns:
            summaries.append(_summarize_levels(fit, column, values))
        else:
            # Values below a detection limit may be far below the sd, and must not round to 0.
            sd = min(observed.std(), np.abs(values).max()) / 2 if len(observed) else 0
            statistics = values.min(), values.mean(), values.max()
            low, mean, high = (format_number(statistic, sd) for statistic in statistics)
            summaries.append(mean if low == high else f"{mean} ({low} to {high})")
    return summaries


def _summarize_levels(fit: StoredFit, column: int, values: Array) -> str:
    codes, counts = np.unique(values, return_counts=True)
    labels = fit.decode_levels(column, codes)
    order = np.argsort(-counts, kind="stable")[:2]
    return ", ".join(f"{labels[k]} {counts[k] / len(values):.0%}" for k in order)

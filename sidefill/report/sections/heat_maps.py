"""Heat maps of the table, and a plot of predicted against observed values."""

from collections.abc import Iterator

import numpy as np

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.queries.matrices import build_matrix, drop_categorical_columns
from sidefill.report import plots
from sidefill.report.findings import Findings
from sidefill.schemas.report import Section, SvgFigure
from sidefill.stored_fit import StoredFit

_MAX_MAP_CELLS, _MAP_DRAWS, _MAX_UNSORTED_ENTITIES = 8000, 64, 40
_MAX_POINTS, _MAX_IN_SAMPLE_CELLS, _IN_SAMPLE_DRAWS = 400, 2000, 200


def build_heat_map_sections(findings: Findings) -> Iterator[Section]:
    figures = [*_plot_heat_maps(findings), _plot_accuracy(findings.fit)]
    yield Section(id="table", title="The table, and how well it is predicted", pictures=figures)


def _plot_heat_maps(findings: Findings) -> Iterator[SvgFigure]:
    """Map the observed values, the completed ones and their sds, for a sample of the cells."""
    fit, time = findings.fit, findings.time_axis
    thinned = fit.limit_draws(_MAP_DRAWS)
    matrix = drop_categorical_columns(build_matrix(thinned, "fitted"), fit)
    matrix = matrix.subsample_cells(_MAX_MAP_CELLS)
    rows = fit.description.rows.locate_ids(matrix.row_labels)
    columns = fit.description.columns.locate_ids(matrix.column_labels)
    draws = thinned.predictive.draw_means(matrix.rows, matrix.columns)
    observed, means = fit.training_cells.select_block(rows, columns).to_matrix(), draws.mean(axis=2)
    if fit.cell_context.field_values:
        block = build_matrix(thinned, "completed").select_block(rows, columns)
        means = block.compute_statistic(slice(None), "mean")
    is_missing, scaler = np.isnan(observed), fit.column_scaler
    # On separate scales these are z-scores, or the column with the largest unit would dominate.
    completed = scaler.standardize_values(np.where(is_missing, means, observed), columns)
    row_order, column_order = (
        np.arange(len(values)) if time and time.axis == axis else _order_by_similarity(values)
        for axis, values in enumerate((completed, completed.T))
    )
    caption = "Grey cells are missing or excluded." if is_missing.any() else "No value is missing."
    if matrix.shape != (fit.observed.shape[0], len(fit.numeric_columns)):
        caption += (
            f" Shown are {len(rows):,} {findings.names.row.plural} and {len(columns):,} columns."
        )
    if any((np.diff(order) < 0).any() for order in (row_order, column_order)):
        caption += " Similar rows and columns are adjacent."
    if fit.predictive.has_separate_scales:
        caption += " Each column is standardized."

    def plot_values(values: Array, limits: Array | None) -> str:
        return plots.plot_heat_map(
            values[np.ix_(row_order, column_order)],
            [matrix.row_labels[index] for index in row_order],
            [matrix.column_labels[index] for index in column_order],
            limits,
        )

    limits = np.quantile(completed, [0.01, 0.99])
    svg = plot_values(np.where(is_missing, np.nan, completed), limits)
    yield SvgFigure(title="Observed values", caption=caption, svg=svg)
    if is_missing.any():
        caption, svg = "The same cells, in the same order.", plot_values(completed, limits)
        yield SvgFigure(title="With missing values imputed", caption=caption, svg=svg)
    yield SvgFigure(
        title="Uncertainty",
        caption="The posterior sd of each cell's expected value.",
        svg=plot_values(draws.std(axis=2) / scaler.sd[columns], None),
    )


def _plot_accuracy(fit: StoredFit) -> SvgFigure:
    pairs, caption = fit.held_out, "These cells were held out of a short fit."
    if pairs is None:
        pairs = _predict_in_sample(fit)
        caption = (
            "These cells were in the fit, so missing values will be predicted less accurately."
        )
    if fit.predictive.links.families[0].is_binary and not fit.predictive.has_separate_scales:
        caption += " Calibrated probabilities lie on the line. Bars are 95% intervals."
        return SvgFigure(title="Calibration", caption=caption, svg=plots.plot_calibration(*pairs))
    caption += " Perfect predictions would lie on the line."
    if fit.predictive.has_separate_scales:
        caption += " Each column is standardized."
    svg = plots.plot_predictions(*pairs[:, select_evenly_spaced(pairs.shape[1], _MAX_POINTS)])
    return SvgFigure(title="Predicted against observed", caption=caption, svg=svg)


def _predict_in_sample(fit: StoredFit) -> Array:
    """Return a sample of the observed values and their fitted values, both standardized."""
    cells = fit.training_cells
    cells = cells.select_subset(select_evenly_spaced(len(cells), _MAX_IN_SAMPLE_CELLS))
    thinned = fit.limit_draws(_IN_SAMPLE_DRAWS)
    matrix = build_matrix(thinned, "fitted")
    fitted = matrix.summarizer.summarize_pairs(
        matrix.rows[cells.rows], matrix.columns[cells.columns]
    )
    return fit.column_scaler.standardize_values(
        np.array([cells.values, fitted.mean]), cells.columns
    )


def _order_by_similarity(values: Array) -> Array:
    """Order the rows by their first principal component, unless there are few."""
    if len(values) <= _MAX_UNSORTED_ENTITIES:
        return np.arange(len(values))
    return np.argsort(np.linalg.svd(values - values.mean(axis=0), full_matrices=False).U[:, 0])

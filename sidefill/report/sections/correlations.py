"""Rank correlations between columns, and the biplot."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from sidefill.core import thresholds
from sidefill.core.arrays import find_largest
from sidefill.queries.effects.entity_effects import compute_q_values
from sidefill.queries.patterns import compute_patterns
from sidefill.report import plots
from sidefill.report.findings import Findings
from sidefill.schemas.queries import PatternsRequest
from sidefill.schemas.report import Section, SvgFigure

_MAX_COLUMNS, _MAX_ROWS, _MIN_SAMPLE_SIZE, _MAX_PAIRS = 80, 2000, 10, 6
_BIPLOT_DRAWS = 100


def build_correlation_sections(findings: Findings) -> Iterator[Section]:
    if findings.has_treatment_means:
        return
    points = [] if findings.purpose.name == "choose" else describe_correlations(findings)
    figures = list(_plot_patterns(findings))
    if points or figures:
        yield Section(
            id="together",
            title=f"Correlations between {findings.names.sides[_get_axis(findings)].plural}",
            about="Spearman's rank correlations of the observed values." if points else "",
            points=points,
            pictures=figures,
        )


def describe_correlations(findings: Findings) -> list[str]:
    """Describe the strongest discoveries, by Fisher's z = artanh r · √((n − 3) / 1.06).

    Time points and treatment levels are omitted, since they are always correlated.
    """
    fit, axis, time = findings.fit, _get_axis(findings), findings.time_axis
    if not len(fit.observed) or (time and time.axis == axis) or findings.has_treatment_means:
        return []
    cells = fit.training_cells if axis else fit.training_cells.transpose_axes()
    columns = find_largest(np.bincount(cells.columns, minlength=cells.shape[1]), _MAX_COLUMNS)
    values = cells.select_block(cells.select_observed_entities(0, _MAX_ROWS), columns).to_matrix()
    correlations = pd.DataFrame(values).corr("spearman", _MIN_SAMPLE_SIZE).to_numpy()
    first, second = np.nonzero(np.triu(~np.isnan(correlations), 1))
    is_observed = ~np.isnan(values)
    r, n = correlations[first, second], (is_observed.T.astype(float) @ is_observed)[first, second]
    z = np.arctanh(r.clip(-0.9999, 0.9999)) * np.sqrt((n - 3) / 1.06)
    [q_values] = compute_q_values(2 * special.ndtr(-np.abs(z))[None])
    order = np.argsort(-np.abs(r), kind="stable")
    ids = [fit.description.sides[axis].ids[column] for column in columns]
    return [
        f"{ids[first[k]]} and {ids[second[k]]} are {'positively' if r[k] > 0 else 'negatively'} "
        f"correlated ({r[k]:.2f}, over {findings.names.sides[1 - axis].format_count(int(n[k]))})."
        for k in order[q_values[order] <= thresholds.FALSE_DISCOVERY_RATE][:_MAX_PAIRS]
    ]


def _plot_patterns(findings: Findings) -> Iterator[SvgFigure]:
    fit, (rows, columns) = findings.fit, findings.names.sides
    thinned = fit.limit_draws(_BIPLOT_DRAWS)
    if (
        fit.facts.rank
        and len((patterns := compute_patterns(thinned, PatternsRequest())).shares) > 1
    ):
        yield SvgFigure(
            title="Biplot of the two strongest patterns",
            caption=f"Dots are {rows.plural}, and arrows are {columns.plural}. A dot is high in "
            "the arrows that point towards it, and nearby dots behave alike. The most extreme are "
            "labelled.",
            svg=plots.plot_biplot(patterns),
        )


def _get_axis(findings: Findings) -> int:
    """Correlate the columns, unless the rows are features such as species."""
    return int(findings.names.row.kind != "feature" or not findings.fit.facts.shares_a_unit)

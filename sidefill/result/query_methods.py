"""The methods of `Result` that run a query: each normalizes its arguments and builds a frame."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sidefill.ingest.dataset import Description
from sidefill.ingest.text.formatting import convert_cell, format_id
from sidefill.queries.contrasts import CONTRAST
from sidefill.queries.effects.query import EFFECTS
from sidefill.queries.experiments.means import COMPARISONS, MEANS
from sidefill.queries.experiments.variances import VARIANCES
from sidefill.queries.imputations import draw_imputations
from sidefill.queries.matrices import MatrixKind, build_matrix, list_matrix_issues
from sidefill.queries.next_cells import NEXT_CELLS
from sidefill.queries.outliers import OUTLIERS
from sidefill.queries.patterns import PATTERNS
from sidefill.queries.predictions import PREDICTIONS, TOP_CELLS
from sidefill.queries.ranking import RANKING
from sidefill.result import frames
from sidefill.result.arguments import (
    Block,
    Ids,
    Weights,
    normalize_average,
    normalize_block,
    normalize_context,
    normalize_ids,
    normalize_new_entities,
)
from sidefill.result.frames import Biplot, Estimate
from sidefill.schemas.queries import (
    NO_LIMIT,
    AxisName,
    Centre,
    Contrast,
    Goal,
    ImputationsRequest,
)
from sidefill.schemas.results import Interval, Order
from sidefill.stored_fit import StoredFit

Rows = slice | Iterable[str | int] | None
"""A slice of indices, or ids. None is every row."""


class QueryMethods:
    _fit: StoredFit

    def coefficients(self, level: float = 0.95) -> Estimate:
        """M in the covariates' units and on Y's link scale, with credible intervals."""
        return self._build_estimate("coefficients", level, None)

    def fitted(self, level: float = 0.95, *, rows: Rows = None) -> Estimate:
        """Y's expected value in every cell, with credible intervals."""
        return self._build_estimate("fitted", level, rows)

    def completed(self, level: float = 0.95, *, rows: Rows = None) -> Estimate:
        """Y as observed, with its missing cells imputed and predictive intervals."""
        return self._build_estimate("completed", level, rows)

    def predict(
        self,
        rows: Iterable[str | int],
        columns: Iterable[str | int],
        *,
        every_pair: bool = False,
        new_rows: Any = None,
        new_columns: Any = None,
        observed: Any = None,
        context: Any = None,
        level: float = 0.95,
        interval: Interval = "credible",
        above: float | None = None,
        below: float | None = None,
    ) -> pd.DataFrame:
        """Predict the cells that `rows` and `columns` pair, or with `every_pair` their product.

        `new_rows` and `new_columns` hold the raw covariates of ids that were not fitted: a
        file, a frame indexed by id, or a mapping from id to covariates.
        `observed` holds any values observed for those, as a file or a frame like Y, or as a
        mapping from row to column to value.
        `context` is a frame or a mapping with each cell's block, position or the like.
        `above` or `below` adds the `probability` that a new observation is strictly beyond it.
        `.attrs` has the `notes` and the `issues`.
        """
        request = {
            "rows": normalize_ids(rows),
            "columns": normalize_ids(columns),
            "every_pair": every_pair,
            **normalize_new_entities(self._labels, new_rows, new_columns, observed),
            "context": normalize_context(context),
            "level": level,
            "interval": interval,
            "above": convert_cell(above),
            "below": convert_cell(below),
        }
        return frames.build_cell_frame(PREDICTIONS.run(self._fit, request), self._labels)

    def top(
        self,
        *,
        row: str | int | None = None,
        column: str | int | None = None,
        limit: int = 10,
        order: Order = "highest",
        level: float = 0.95,
        interval: Interval = "credible",
    ) -> pd.DataFrame:
        """Rank the missing cells of one row or of one column."""
        ids = {"row": row, "column": column}
        request = {name: format_id(id_) for name, id_ in ids.items() if id_ is not None}
        settings = {"limit": limit, "order": order, "level": level, "interval": interval}
        return frames.build_cell_frame(TOP_CELLS.run(self._fit, request | settings), self._labels)

    def suspects(self) -> pd.DataFrame:
        """Outliers, the most extreme first: `rows`, `columns`, `observed`, `expected`."""
        reply = OUTLIERS.run(self._fit, {})
        return frames.build_cell_frame(reply, self._labels, ("rows", "columns"))

    def ranking(
        self,
        side: AxisName = "rows",
        *,
        top: int | None = None,
        over: Ids | None = None,
        weights: Weights | None = None,
        against: Ids | None = None,
        future: bool = False,
        order: Order = "highest",
        level: float = 0.95,
        limit: int | None = None,
    ) -> pd.DataFrame:
        """Rank the rows or the columns by their mean over the other axis, or over `over`.

        `p_top` is the probability of being among the `top` best, and `p_beats` of beating the
        checks named in `against`. `weights` go with `over`, or are a mapping from id. `future`
        ranks for new columns like these, such as next year's.
        """
        request = normalize_average(over, weights) | {
            "side": side,
            "top": top,
            "order": order,
            "level": level,
            "limit": NO_LIMIT if limit is None else limit,
            "against": None if against is None else normalize_ids(against),
            "future": future,
        }
        return frames.build_ranking_frame(RANKING.run(self._fit, request), self._labels)

    def estimate_means(
        self, by: Ids = (), *, trait: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Unshrunken adjusted means (BLUEs), indexed by the levels of the factors named in `by`.

        Sites and years are random. `attrs` has their names as `environments`, and the `mean_sed`.
        """
        reply = MEANS.run(self._fit, {"by": normalize_ids(by), "trait": trait, "level": level})
        table = MEANS.tabulate(reply)
        return frames.build_analysis_frame(table, reply).set_index(list(table.labels))

    def compare_means(
        self, by: Ids = (), *, trait: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The difference of each pair of adjusted means. `sd` is its standard error (SED)."""
        fields = {"by": normalize_ids(by), "trait": trait, "level": level}
        reply = COMPARISONS.run(self._fit, fields)
        return frames.build_analysis_frame(COMPARISONS.tabulate(reply), reply)

    def estimate_variances(self, *, trait: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The variance of each error stratum. `attrs` has the `cv`, as a percentage."""
        reply = VARIANCES.run(self._fit, {"trait": trait, "level": level})
        return frames.build_analysis_frame(VARIANCES.tabulate(reply), reply).set_index("component")

    def contrasts(
        self,
        first: Block,
        second: Block,
        *,
        new_rows: Any = None,
        new_columns: Any = None,
        observed: Any = None,
        level: float = 0.95,
    ) -> Contrast:
        """One block's mean minus another's. Each has `rows` and `columns`, which default to all.

        New rows and columns are given as to `predict`.
        """
        request = {
            "first": normalize_block(first),
            "second": normalize_block(second),
            "level": level,
        }
        request |= normalize_new_entities(self._labels, new_rows, new_columns, observed)
        return CONTRAST.run(self._fit, request)

    def effects(
        self,
        *,
        over: Ids | None = None,
        weights: Weights | None = None,
        level: float = 0.95,
        limit: int = 20,
    ) -> pd.DataFrame:
        """The covariates' effects in Y's units: main effects, then any significant interactions.

        `.attrs` has the `shares` of variance, those of the `terms`, and the `heritability`.
        `over` restricts the columns.
        """
        request = normalize_average(over, weights) | {"level": level, "limit": limit}
        return frames.build_effects_frame(EFFECTS.run(self._fit, request))

    def next(
        self,
        limit: int = 20,
        goal: Goal = "accuracy",
        *,
        side: AxisName = "rows",
        top: int | None = None,
        over: Ids | None = None,
        weights: Weights | None = None,
        order: Order = "highest",
    ) -> pd.DataFrame:
        """The most informative batch of cells to measure. `over` restricts the columns."""
        request = normalize_average(over, weights) | {"side": side, "top": top, "order": order}
        reply = NEXT_CELLS.run(self._fit, request | {"limit": limit, "goal": goal})
        return frames.build_cell_frame(reply, self._labels)

    def patterns(
        self, count: int = 2, *, centre: Centre = "columns", level: float = 0.95
    ) -> Biplot:
        """Rows' and columns' scores on the leading patterns."""
        reply = PATTERNS.run(self._fit, {"count": count, "centre": centre, "level": level})
        return frames.build_biplot(reply, self._labels)

    def imputations(self, count: int = 20, *, seed: int = 0) -> list[pd.DataFrame]:
        """Whole completed matrices, noise included, for multiple imputation."""
        request = ImputationsRequest.parse_input({"count": count, "seed": seed})
        draws = draw_imputations(self._fit, request)
        rows, columns = (frames.build_index(axis.ids, axis.numbered) for axis in self._labels.sides)
        matrix = build_matrix(self._fit, "completed")
        return [frames.build_matrix_frame(matrix, values, rows, columns) for values in draws]

    @property
    def _labels(self) -> Description:
        return self._fit.description

    def _build_estimate(self, kind: MatrixKind, level: float, rows: Rows) -> Estimate:
        matrix, description = build_matrix(self._fit, kind, level), self._fit.description
        if rows is not None:
            if isinstance(rows, slice):
                row_indices = np.arange(matrix.shape[0])[rows]
            else:
                row_indices = description.rows.locate_ids(normalize_ids(rows))
            matrix = matrix.select_block(row_indices, np.arange(matrix.shape[1]))
        # An axis of the coefficients is labelled by its covariates' names, if it has any.
        is_row_numbered, is_column_numbered = (
            labels.numbered and not (kind == "coefficients" and labels.names)
            for labels in description.sides
        )
        index = frames.build_index(matrix.row_labels, is_row_numbered)
        columns = frames.build_index(matrix.column_labels, is_column_numbered)
        summary = matrix.summarize_rows(slice(None))
        statistics = {
            name: frames.build_matrix_frame(matrix, values, index, columns)
            for name, values in summary._asdict().items()
            if name != "sd"
        }
        frames.attach_issues(statistics["mean"], list_matrix_issues(self._fit, kind))
        return Estimate(**statistics, sd=pd.DataFrame(summary.sd, index, columns))

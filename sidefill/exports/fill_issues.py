"""Count the cells of a file that were filled or left, and report them as issues."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from sidefill.exports.editors.interface import SkipReason
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Issue


@dataclass
class FillTally:
    """Each counter holds numbers of cells."""

    filled_count: int = 0
    censored_count: int = 0  # among the filled ones, as are those of `predicted_columns`
    predicted_columns: Counter[str] = field(default_factory=Counter)
    unfitted_rows: Counter[str] = field(default_factory=Counter)
    unfitted_columns: Counter[str] = field(default_factory=Counter)
    skipped: Counter[SkipReason] = field(default_factory=Counter)

    def list_issues(self, is_long: bool, has_stale_formulas: bool) -> list[Issue]:
        issues = list(self._iterate_unfilled_issues())
        if is_long and not (issues or self.filled_count):
            message = "No value in this long table is missing, and no record is added."
            suggestion = "The completed table has the pairs that the file does not list."
            issues.append(Issue("no_missing_cells", "info", message, (suggestion,)))
        if columns := self.predicted_columns:
            message = (
                f"Predicted {_format_count(columns.total())} in columns with no observed value, "
                f"from the other columns that share parts of their ids: {quote_list([*columns])}."
            )
            suggestion = "These are far less certain: `predict` gives their intervals."
            issues.append(Issue("empty_columns_predicted", "notice", message, (suggestion,)))
        if has_stale_formulas:
            message = "Formulas keep the values that were saved before the cells were filled."
            suggestion = "Recalculate the workbook, in Excel with Ctrl+Alt+F9."
            issues.append(Issue("formulas_not_recalculated", "notice", message, (suggestion,)))
        if count := self.censored_count:
            message = f"Replaced the limit, such as <2, with an estimate in {_format_count(count)}."
            issues.append(Issue("censored_cells_imputed", "info", message))
        return issues

    def _iterate_unfilled_issues(self) -> Iterator[Issue]:
        if rows := self.unfitted_rows:
            cause = f"the fit does not have these rows: {quote_list([*rows])}"
            yield Issue("rows_not_fitted", "notice", _format_unfilled(rows.total(), cause))
        if columns := self.unfitted_columns:
            cause = f"the fit has no observation of these columns: {quote_list([*columns])}"
            yield Issue("columns_not_fitted", "notice", _format_unfilled(columns.total(), cause))
        if count := self.skipped["formula"]:
            cause = "a formula is never overwritten"
            yield Issue("formula_cells", "notice", _format_unfilled(count, cause))
        if count := self.skipped["merged"]:
            cause = "only the first cell of a merged range can hold a value"
            yield Issue("merged_cells", "notice", _format_unfilled(count, cause))
        if count := self.skipped["unsupported_value"]:
            cause = "the column's type or the file's encoding cannot represent the imputed value"
            yield Issue("unsupported_values", "notice", _format_unfilled(count, cause))


def _format_unfilled(count: int, cause: str) -> str:
    return f"Left {_format_count(count)} unfilled, because {cause}."


def _format_count(count: int) -> str:
    return "1 cell" if count == 1 else f"{count:,} cells"

"""One Excel file: the completed table, its intervals, the query results and the notes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sidefill.assessment.outliers import list_outliers
from sidefill.core.arrays import Array
from sidefill.core.predictive import Summary
from sidefill.errors import TooLargeError
from sidefill.exports.xlsx import Sheet, Style, format_workbook
from sidefill.queries.matrices import ResultMatrix, build_matrix
from sidefill.queries.ranking import rank_by_column, resolve_top
from sidefill.queries.tables import (
    ReplyTable,
    tabulate_comparisons,
    tabulate_effects,
    tabulate_fields,
    tabulate_variances,
)
from sidefill.report import outline
from sidefill.report.experiment import (
    MAX_COMPARED_LEVELS,
    TraitAnalysis,
    analyze_trait,
    list_workbook_traits,
)
from sidefill.report.findings import Findings
from sidefill.report.formatting import format_interval_name
from sidefill.report.sections.ranking import describe_score
from sidefill.schemas.report import FindingsRequest

_MAX_CELLS, _MAX_COLUMNS, _MAX_RANKED_COLUMNS = 500_000, 16_383, 100

type _Columns = dict[str, Array]  # by header. Text has the dtype object.


def require_workbook_size(row_count: int, column_count: int) -> None:
    if row_count * column_count > _MAX_CELLS or column_count > _MAX_COLUMNS:
        raise TooLargeError(
            f"{row_count:,} rows by {column_count:,} columns are too many for a workbook, which "
            f"holds {_MAX_CELLS:,} cells in up to {_MAX_COLUMNS:,} columns. Use the CSV files."
        )


def build_workbook(
    findings: Findings, rows: slice = slice(None), summary: Summary | None = None
) -> bytes:
    """Restrict every sheet to `rows`, so that none exceeds Excel's row limit.

    `summary` is that of the completed matrix in those rows, if the caller already has it.
    """
    fit, matrix = findings.fit, build_matrix(findings.fit, "completed", findings.level)
    require_workbook_size(len(matrix.row_labels[rows]), matrix.shape[1])
    summary = summary or matrix.summarize_rows(rows)
    sheets = list(_build_matrix_sheets(matrix.select_rows(rows), summary))
    row_ids, row_findings = set(matrix.row_labels[rows]), _build_row_findings(findings)
    if len(fit.observed):
        sheets.append(_build_table_sheet("ranking", _tabulate_row_ranking(row_findings, row_ids)))
    for name, table, ids in _iterate_optional_tables(findings, row_ids):
        sheet = _build_table_sheet(name, [_select_records(table, ids)])
        if len(sheet.columns[0]):
            sheets.append(sheet._replace(columns=[item[:_MAX_CELLS] for item in sheet.columns]))
    sheets += (_build_table_sheet(*item) for item in _tabulate_experiment(findings).items())
    names = [sheet.name for sheet in sheets]
    notes = {
        fit.verdict.headline: [*fit.verdict.reasons, *outline.list_sentences(findings)],
        "The sheets": list(_describe_sheets(findings, row_findings, names)),
        "How the files were read": fit.description.notes,
    }
    active_index = 0 if fit.verdict.trust == "good" else len(sheets)
    return format_workbook([*sheets, _build_notes_sheet(notes)], active_index)


def _build_row_findings(findings: Findings) -> Findings:
    """Programs read the sheet `ranking`, so it always ranks the rows, without checks."""
    if not (findings.ranked_axis or findings.checks.ids):
        return findings
    request = findings.request
    if findings.ranked_axis:  # The other criteria refer to a ranking of the columns.
        request = FindingsRequest(order=request.order)
    request = request.model_copy(update={"side": "rows", "against": []})
    return Findings(findings.fit, findings.level, request)


def _iterate_optional_tables(
    findings: Findings, row_ids: set[str]
) -> Iterator[tuple[str, ReplyTable, set[str] | None]]:
    """Yield each sheet's name, its table, and the ids to restrict it to if it lists rows."""
    fit, request = findings.fit, findings.request
    is_relevant = findings.purpose.name == "choose" or request.against or request.side
    if is_relevant and (findings.ranked_axis or findings.checks.ids) and findings.ranking:
        yield "choice", tabulate_fields(findings.ranking), None if findings.ranked_axis else row_ids
    if findings.effects:
        yield "effects", tabulate_effects(findings.effects), None
    yield "suspects", tabulate_fields(list_outliers(fit.outliers, fit.description)), row_ids


def _tabulate_row_ranking(findings: Findings, row_ids: set[str]) -> list[_Columns]:
    if findings.ranking:
        return [_select_records(tabulate_fields(findings.ranking), row_ids)]
    columns = np.flatnonzero(findings.fit.column_ranges[0])
    columns = columns[: findings.limit_ranking_count(_MAX_RANKED_COLUMNS)]
    return [
        _select_records(tabulate_fields(ranking), row_ids, column=column_id)
        for column_id, ranking in rank_by_column(findings.fit, columns, findings.criteria).items()
    ]


def _tabulate_experiment(findings: Findings) -> dict[str, list[_Columns]]:
    """Return the tables of the sheets `means`, `comparisons` and `variances`."""
    sheets = defaultdict(list)

    def append_table(
        name: str, table: ReplyTable, keys: dict[str, str], **constants: float | None
    ) -> None:
        columns = _select_records(table, None, **keys)
        count = len(columns["trait"])
        sheets[name].append(
            columns | {key: np.full(count, value, float) for key, value in constants.items()}
        )

    for analysis in _iterate_analyses(findings):
        keys = {"trait": analysis.trait or findings.names.value or "value"}
        for means in (*analysis.means.values(), *(item.means for item in analysis.interactions)):
            table = ReplyTable({"level": means.ids}, tabulate_fields(means).numbers)
            append_table(
                "means", table, keys | {"factor": "/".join(means.by)}, mean_sed=means.mean_sed
            )
        for factor, pairs in analysis.comparisons.items():
            append_table("comparisons", tabulate_comparisons(pairs), keys | {"factor": factor})
        variances = analysis.variances
        append_table("variances", tabulate_variances(variances), keys, cv=variances.cv)
    return sheets


def _iterate_analyses(findings: Findings) -> Iterator[TraitAnalysis]:
    """Yield the analysis of the findings' trait, and in a small experiment those of the others."""
    if not (findings.design and findings.analysis):
        return
    yield findings.analysis
    for trait in list_workbook_traits(findings.fit, findings.design):
        if trait != findings.analysis.trait:
            analysis = analyze_trait(findings.fit, findings.design, trait, findings.level)
            if isinstance(analysis, TraitAnalysis):
                yield analysis


def _select_records(table: ReplyTable, ids: set[str] | None, **keys: str) -> _Columns:
    """Keep the records whose first label is in `ids`, or all if that is None, after `keys`."""
    first_labels = next(iter(table.labels.values()))
    mask = np.array([ids is None or label in ids for label in first_labels], bool)
    labels = {name: [key] * len(mask) for name, key in keys.items()} | table.labels
    columns = {name: np.array(values, object) for name, values in labels.items()} | table.numbers
    return {name: values[mask] for name, values in columns.items()}


def _describe_sheets(findings: Findings, row_findings: Findings, names: list[str]) -> Iterator[str]:
    (rows, columns), ranking = findings.names.sides, row_findings.ranking
    interval, criteria = format_interval_name(findings.level), row_findings.criteria
    top = ranking.top if ranking else resolve_top(criteria, findings.fit.observed.shape[0])
    score = describe_score(row_findings) if ranking else "expected value in each column"
    descriptions = {
        "completed": "the observed values, with replicates averaged. Shaded cells are imputed.",
        "lower": f"the lower ends of the {interval}s for new measurements of the shaded cells.",
        "upper": "their upper ends.",
        "ranking": f"the {rows.plural} by {score}, {criteria.order} first, with {interval}s for it "
        f"and for the rank. p_top is the posterior probability of being in the top {top}. "
        f"stability_sd is the sd of the advantage between {columns.plural}.",
        "choice": "the ranking that the findings refer to, with any checks.",
        "means": "the adjusted means, with any sites and years as random effects. mean_sed is the "
        "average standard error of a difference (SED). For a trait that is not listed, set over.",
        "comparisons": f"each pair of levels, for factors with up to {MAX_COMPARED_LEVELS}. "
        "sd is the SED. The intervals are not adjusted for multiple comparisons.",
        "variances": "the variance components. cv is the residual sd as a percentage of the mean.",
    }
    yield from (f"{name}: {descriptions[name]}" for name in names if name in descriptions)
    ranked_count = findings.limit_ranking_count(_MAX_RANKED_COLUMNS)
    if ranking:
        yield from ranking.notes
    elif (count := len(findings.fit.numeric_ids)) > ranked_count:
        yield f"The ranking covers only the first {ranked_count:,} of the {count:,} columns."


def _build_matrix_sheets(matrix: ResultMatrix, summary: Summary) -> Iterator[Sheet]:
    styles = np.full(matrix.shape, Style.SHADED)
    if matrix.observed:
        styles[matrix.observed.indices] = 0
    if matrix.censored:
        styles[matrix.censored.indices] = Style.SHADED
    styles = np.insert(styles, 0, Style.BOLD, axis=1)
    statistics = {"completed": summary.mean, "lower": summary.lower, "upper": summary.upper}
    for name, values in statistics.items():
        columns = [np.array(matrix.row_labels, object)]
        for label, column in zip(matrix.column_labels, values.T, strict=True):
            levels = matrix.levels.get(label)
            columns.append(np.array(levels, object)[column.astype(np.intp)] if levels else column)
        yield Sheet(name, ["id", *matrix.column_labels], columns, styles)


def _build_table_sheet(name: str, tables: list[_Columns]) -> Sheet:
    columns = [np.concatenate([table[header] for table in tables]) for header in tables[0]]
    return Sheet(name, list(tables[0]), columns, first_column_width=50 if name == "effects" else 22)


def _build_notes_sheet(notes_by_title: dict[str, list[str]]) -> Sheet:
    lines = [
        line for title, notes in notes_by_title.items() if notes for line in (title, *notes, "")
    ]
    styles = [[Style.WRAPPED + Style.BOLD * (line in notes_by_title)] for line in lines]
    return Sheet("notes", [], [np.array(lines, object)], np.array(styles), first_column_width=120)

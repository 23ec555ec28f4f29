"""The validation error, the outliers, and the most informative cells to measure."""

from collections.abc import Iterator

from sidefill.assessment.formatting import format_number
from sidefill.assessment.outliers import list_outliers
from sidefill.ingest.nouns import capitalize_phrase
from sidefill.queries.next_cells import select_next_cells
from sidefill.report.findings import Findings
from sidefill.report.formatting import Column, NumberColumn, build_table
from sidefill.schemas.queries import NextRequest
from sidefill.schemas.report import Section

_MAX_OUTLIERS, _MAX_NEXT_CELLS = 10, 8


def describe_validation(findings: Findings) -> Iterator[str]:
    fit = findings.fit
    validation, score = fit.facts.validation, fit.facts.model_score
    if not (validation and validation.baseline and score):
        return
    # The RMSE is dominated by the column with the largest unit, and treats limits as values.
    if score.crps is None or (fit.facts.shares_a_unit and fit.censored is None):
        baseline = format_number(validation.baseline.rmse)
        error = f"the typical error (RMSE) was {format_number(score.rmse)}, against {baseline}"
    else:
        ratio = score.crps / (validation.baseline.crps or float("inf"))
        error = (
            f"the error (CRPS) was {abs(1 - ratio):.0%} {'lower' if ratio < 1 else 'higher'} than"
        )
    coverage = f", and {score.coverage:.0%} fell inside their 95% intervals"
    if all(family.is_binary for family in fit.families):  # whose intervals cover nearly everything
        coverage = ""
    values = f"{validation.n_held_out:,} held-out {'numbers' if fit.categories else 'values'}"
    yield f"On {values}, {error} for row and column means{coverage}."


def build_outlier_sections(findings: Findings) -> Iterator[Section]:
    fit = findings.fit
    outliers = list_outliers(fit.outliers, fit.description)
    if not (count := len(outliers.rows)):
        reasons = [fit.facts.reasons.outliers] if fit.facts.reasons else outliers.notes
        yield Section(id="suspects", title="Outliers", about=" ".join(reasons))
        return
    about = "Values far from their prediction, the most extreme first. Check them in your records."
    if count > _MAX_OUTLIERS:
        about += f" Shown are {_MAX_OUTLIERS} of {count:,}."
    first = slice(_MAX_OUTLIERS)
    columns = [
        *_build_id_columns(findings, outliers.rows[first], outliers.columns[first]),
        NumberColumn("Observed", [f"{value:.10g}" for value in outliers.observed[first]]),
        NumberColumn("Expected", list(map(format_number, outliers.expected[first]))),
    ]
    yield Section(id="suspects", title="Outliers", about=about, table=build_table(columns))


def build_next_cell_sections(findings: Findings) -> Iterator[Section]:
    cells = select_next_cells(findings.fit, NextRequest(limit=_MAX_NEXT_CELLS))
    columns = [
        *_build_id_columns(findings, cells.rows, cells.columns),
        NumberColumn("Expected", list(map(format_number, cells.mean, cells.sd, strict=True))),
        NumberColumn("Posterior sd", [format_number(sd, sd) for sd in cells.sd]),
    ]
    yield Section(
        id="next",
        title="What to measure next",
        about="Together, these would reduce the uncertainty of the whole table the most.",
        table=build_table(columns),
        notes=cells.notes,
    )


def _build_id_columns(findings: Findings, *ids_by_axis: list[str]) -> list[Column]:
    pairs = zip(findings.names.sides, ids_by_axis, strict=True)
    return [Column(capitalize_phrase(noun.singular), ids) for noun, ids in pairs]

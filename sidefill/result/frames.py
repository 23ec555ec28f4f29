"""Convert query replies to labelled pandas frames."""

from dataclasses import asdict, dataclass, field

import pandas as pd

from sidefill.core.arrays import Array
from sidefill.exports.csv_output import decode_categories
from sidefill.ingest.dataset import Description, Labels
from sidefill.ingest.text.labels import are_integers
from sidefill.issues import Issue, format_issues
from sidefill.queries.matrices import ResultMatrix
from sidefill.queries.tables import ReplyTable, get_ratio_columns, tabulate_fields
from sidefill.schemas.experiments import Analysis
from sidefill.schemas.predictions import Predictions
from sidefill.schemas.queries import Effect, Effects, NextCells, Patterns, PatternScores, Ranking
from sidefill.schemas.results import Suspects


@dataclass(frozen=True)
class Estimate:
    """A matrix's posterior mean, sd, interval ends and median, as labelled frames.

    `mean.attrs` has the `notes` and the `issues`.
    """

    mean: pd.DataFrame
    sd: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    median: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, pd.DataFrame]) -> None:
        """The pickles of a45478c have no `median`."""
        vars(self).update({"median": pd.DataFrame()} | state)


@dataclass(frozen=True)
class Biplot:
    """Scores, with a column for each pattern, and each pattern's fraction of the signal."""

    rows: Estimate
    columns: Estimate
    shares: pd.Series


Estimate.__module__ = Biplot.__module__ = "sidefill"  # so that pickles name the public paths


def build_index(ids: list[str], numbered: bool) -> pd.Index:
    return pd.Index([int(id_) for id_ in ids] if numbered and are_integers(ids) else ids)


def build_matrix_frame(
    matrix: ResultMatrix, values: Array, index: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    decoded = decode_categories(matrix, values)  # category codes become their levels
    frame = pd.DataFrame(decoded, index, columns)
    return frame if decoded is values else frame.infer_objects()


def build_table_frame(table: ReplyTable, issues: list[Issue]) -> pd.DataFrame:
    return attach_issues(pd.DataFrame(table.labels | table.numbers), issues)


def build_cell_frame(
    reply: Predictions | Suspects | NextCells,
    description: Description,
    names: tuple[str, str] = ("row", "column"),
) -> pd.DataFrame:
    frame = build_table_frame(tabulate_fields(reply), reply.issues).assign(
        row=build_index(reply.rows, description.rows.numbered),
        column=build_index(reply.columns, description.columns.numbered),
    )
    if isinstance(reply, Predictions) and reply.chances:
        frame = frame.assign(likeliest=pd.Series(reply.likeliest), chances=pd.Series(reply.chances))
    return frame.rename(columns={"row": names[0], "column": names[1]})


def build_ranking_frame(reply: Ranking, description: Description) -> pd.DataFrame:
    index = build_index(reply.ids, description.sides[reply.side == "columns"].numbered)
    frame = attach_issues(pd.DataFrame(tabulate_fields(reply).numbers, index), reply.issues)
    frame.attrs["top"] = reply.top
    return frame


def build_analysis_frame(table: ReplyTable, reply: Analysis) -> pd.DataFrame:
    frame = build_table_frame(table, reply.issues)
    frame.attrs |= reply.model_dump(include={"trait", "environments", "mean_sed", "cv"})
    return frame


def build_effects_frame(reply: Effects) -> pd.DataFrame:
    """Each cell of the column `curve` is a frame, or None."""
    names = [
        "kind",
        *(name for name in Effect.model_fields if name not in ("kind", "label", "ratio")),
    ]
    records = [dict(effect) | {"curve": _build_curve_frame(effect)} for effect in reply.effects]
    frame = pd.DataFrame(records, pd.Index([effect.label for effect in reply.effects]), names)
    frame = frame.assign(**get_ratio_columns(reply.effects))
    frame.attrs |= reply.model_dump(include={"shares", "terms", "heritability"})
    return attach_issues(frame, reply.issues)


def _build_curve_frame(effect: Effect) -> pd.DataFrame | None:
    if (curve := effect.curve) is None:
        return None
    index = pd.to_datetime(curve.at, unit="D") if curve.is_date else pd.Index(curve.at)
    return pd.DataFrame(curve.model_dump(include={"mean", "lower", "upper"}), index)


def build_biplot(reply: Patterns, description: Description) -> Biplot:
    patterns = pd.RangeIndex(1, len(reply.shares) + 1, name="pattern")

    def build_estimate(scores: PatternScores, labels: Labels) -> Estimate:
        index = build_index(scores.ids, labels.numbered)
        statistics = scores.mean, scores.sd, scores.lower, scores.upper
        return Estimate(*(pd.DataFrame(values, index, patterns) for values in statistics))

    shares = pd.Series(reply.shares, patterns, float)
    return Biplot(
        rows=build_estimate(reply.rows, description.rows),
        columns=build_estimate(reply.columns, description.columns),
        shares=attach_issues(shares, reply.issues),
    )


def attach_issues[Frame: (pd.DataFrame, pd.Series)](frame: Frame, issues: list[Issue]) -> Frame:
    """Store dicts, because `to_parquet` and others require `attrs` to be valid JSON."""
    frame.attrs |= {"notes": format_issues(issues), "issues": list(map(asdict, issues))}
    return frame

"""A result's findings, structured for display. The wording and the sections may change."""

from typing import Literal

from pydantic import Field

from sidefill.schemas.base import ResponseModel
from sidefill.schemas.queries import NO_LIMIT, AverageRequest, AxisName
from sidefill.schemas.results import Order, Purpose


class FindingsRequest(AverageRequest):
    """All but `purpose` are the criteria of the rankings, as in `ranking`."""

    purpose: Purpose | Literal["auto"] | None = None
    """What to lead with: rankings (`choose`), effects (`explain`) or imputations (`fill`)."""
    against: list[str] | None = None
    """The id of a check, in place of any inferred one. Repeat it for several, or leave it
    empty for none."""
    side: AxisName | None = None
    """The axis to rank. By default the rows, or the items in a table of ratings."""
    top: int | None = Field(default=None, ge=1, le=NO_LIMIT)
    """How many ids count as the best."""
    order: Order | None = None
    """Which values count as best. By default the highest, and the findings say so."""


class ColumnHeader(ResponseModel):
    text: str
    """The header's text, which may be empty above a bar."""
    is_number: bool = False
    """Whether its cells are right-aligned."""
    is_minor: bool = False
    """Whether this column is hidden on a narrow screen."""


class TableCell(ResponseModel):
    text: str = ""
    """The cell's text, which is empty for a bar."""
    shade: float | None = None
    """In a heat map, from −1 to 1."""
    span: tuple[float, float, float] | None = None
    """A bar's start, its marker and its end, each from 0 to 1."""


class TextTable(ResponseModel):
    headings: list[ColumnHeader]
    """The header of each column."""
    rows: list[list[TableCell]]
    """Each row's first cell is its header."""


class SvgFigure(ResponseModel):
    title: str
    """A short title."""
    caption: str
    """How to read it."""
    svg: str
    """The SVG markup, in which user-supplied text is escaped."""


class Section(ResponseModel):
    id: str
    """Such as `ranking`, `moves` or `gaps`."""
    title: str
    """Its heading."""
    about: str = ""
    """How to read it."""
    points: list[str] = []
    """Sentences, for a list."""
    table: TextTable | None = None
    """A table, which follows the points."""
    pictures: list[SvgFigure] = []
    """Figures, which come last."""
    notes: list[str] = []
    """Notes, which follow the table."""


class RankingFilter(ResponseModel):
    """A filter on the columns that a ranking averages over, such as by site."""

    title: str
    """The name of the factor that it filters on."""
    options: dict[str, str]
    """By its label, what to send in `over`. An empty one leaves the ranking as it is."""
    default: str
    """The default label."""


class RankingMenu(ResponseModel):
    """The parameters of `ranking` that apply to this fit."""

    side: AxisName
    """The axis to rank."""
    checks: list[str]
    """The ids that the findings compare with."""
    narrowings: list[RankingFilter]
    """The filters for a ranking of the rows."""
    weights: dict[AxisName, list[float]]
    """For each axis, the weights to send while `over` is empty."""


class DisplayNames(ResponseModel):
    """Nouns taken from the files' headers."""

    row: str
    """Such as `variety`."""
    rows: str
    """The plural of `row`."""
    column: str
    """Such as `site`."""
    columns: str
    """The plural of `column`."""
    value: str
    """Such as `yield`, or `value` where there are several traits."""


class Overview(ResponseModel):
    purpose: Purpose
    """The question that it leads with."""
    reason: str
    """Why that purpose was selected."""
    names: DisplayNames
    """The nouns for the rows, the columns and the values."""
    size: str
    """The table's size, in those nouns."""
    sentences: list[str]
    """The main findings."""
    sections: list[Section]
    """The sections for that purpose."""
    ranking: RankingMenu | None
    """Null where there is nothing to rank."""
    legend: list[str]
    """How to read the completed table, such as the code of each level."""
    needs: list[str]
    """The context that a new measurement must have, beside its row and its column."""

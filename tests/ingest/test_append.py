"""Appending observations gives the same data set as reading all of them at once."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sidefill.ingest.append.new_labels import list_new_labels
from sidefill.ingest.append.pipeline import append_request
from sidefill.ingest.limits import Limits
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.observations import NewObservations
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import append_observations, encode_csv, get_notes, reload_dataset
from tests.support.issues import raises_code

RNG = np.random.default_rng(0)
ROWS, COLUMNS = [f"line{k:02}" for k in range(12)], ["north", "south", "east", "west"]
Y = pd.DataFrame(RNG.normal(5, 1, (12, 4)).round(3), ROWS, COLUMNS).rename_axis("line")
X = pd.DataFrame(
    {"height": RNG.normal(90, 9, 12).round(), "kind": [*"aabbaabbaa", "c", None]}, ROWS
)


def append_json(dataset, **body):
    return reload_dataset(append_request(dataset, NewObservations.parse_input(body), Limits()))


def describe_contents(dataset):
    """Return the observations, covariates and id parts as a set, with ids in place of indices."""
    description, problem = dataset.description, dataset.problem
    observations, levels = problem.observations, description.levels | description.categories
    ids = [
        np.array(labels.ids)[indices]
        for labels, indices in zip(description.sides, observations.indices, strict=True)
    ]
    values = [
        levels[j][int(value)] if j in levels else value
        for j, value in zip(ids[1], observations.values, strict=True)
    ]
    fields = [*ids, values, observations.relations, observations.all_weights]
    for index, column in sorted(enumerate(description.context), key=lambda pair: pair[1].name):
        numbers = observations.context[:, index]
        fields.append(
            [column.levels[int(code)] for code in numbers] if column.levels else numbers.round(9)
        )
    facts = {tuple(map(str, row)) for row in zip(*fields, strict=True)} | {len(observations)}
    for labels, matrix in zip(description.sides, (problem.x, problem.z), strict=True):
        matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
        for row, id_ in enumerate(labels.ids):
            facts |= {(id_, name, str(matrix[row, j])) for j, name in enumerate(labels.names)}
            facts |= {(id_, part.name, part.levels[part.codes[row]]) for part in labels.parts}
        facts |= {tuple(part.levels) for part in labels.parts if part.kind == "time"}
    return facts


def melt_table(table):
    return table.stack().dropna().rename_axis(["row", "column"]).reset_index(name="value")


@pytest.mark.parametrize(
    "variant",
    [
        lambda additions: additions,
        encode_csv,
        lambda additions: encode_csv(additions, sep=";", decimal=","),
        lambda additions: encode_csv(Y),  # the whole table again
        lambda additions: encode_csv(Y.assign(Total=Y.sum(axis=1))),
        lambda additions: encode_csv(melt_table(additions)[::-1], index=False, header=False),
        melt_table,
        lambda additions: encode_csv(
            melt_table(additions).assign(mean=1, sd=2, gain=3).rename(columns={"value": "got"}),
            index=False,
        ),
        lambda additions: encode_csv(
            melt_table(additions).set_axis(["variety", "site", "yield"], axis=1), index=False
        ),
        lambda additions: encode_csv(melt_table(additions), index=False, header=False),
        lambda additions: list(melt_table(additions).itertuples(index=False, name=None)),
    ],
)
def test_append_missing_cells_and_new_rows_in_any_layout(variant):
    base = Y[:10].mask(np.eye(10, 4, dtype=bool))
    additions = Y.mask(base.reindex(ROWS).notna()).dropna(how="all")
    actual = append_observations(
        read_dataset(encode_csv(base), encode_csv(X[:10])), variant(additions), encode_csv(X)
    )
    assert describe_contents(actual) == describe_contents(
        read_dataset(encode_csv(Y), encode_csv(X))
    )


def test_append_json_scalars_with_new_column_and_censoring():
    z = pd.DataFrame({"rain": [300, 420, 510, 380]}, COLUMNS)
    base = read_dataset(encode_csv(Y[COLUMNS[:3]]), None, encode_csv(z[:3]))
    complete = Y.astype(object).assign(west=["<0.5", *[None] * 11])
    actual = append_json(
        base, rows="line00", columns="west", values="<0.5", new_columns={"west": 380}, new_rows=[]
    )
    assert describe_contents(actual) == describe_contents(
        read_dataset(encode_csv(complete), None, encode_csv(z))
    )
    assert len(base.problem.observations) == 36


def test_append_field_book_year_with_new_varieties():
    cells = pd.MultiIndex.from_product([ROWS, ["Ames", "Boone"], [2023, 2024, 2022], ["R1", "R2"]])
    book = cells.to_frame(index=False, name=["variety", "loc", "year", "rep"])
    book = book.assign(
        **{trait: RNG.normal(5, 1, len(book)).round(3) for trait in ("yield", "oil")}
    )
    book["maturity"] = book.variety.map(X.height)
    book = book[(book.year == 2022) | (book.variety < "line10")]
    base, additions = (
        encode_csv(book[mask], index=False) for mask in (book.year > 2022, book.year == 2022)
    )
    complete = read_dataset(encode_csv(book, index=False))
    assert describe_contents(
        append_observations(read_dataset(base), additions)
    ) == describe_contents(complete)
    observation = {
        "rows": "line00",
        "columns": "Ames/2025/yield",
        "values": 5,
        "context": {"rep": "R3"},
    }
    assert append_json(complete, **observation).description.context[0].levels == ["R1", "R2", "R3"]


def test_append_extends_categories_and_rejects_unknown_ordinal_level():
    frame = Y.assign(
        colour=[*["red", "blue"] * 5, "green", "red"], vigour=["low", "mid", "high"] * 4
    )
    reading = ReadOptions.parse_input(
        {"categories": "colour", "levels": {"vigour": ["low", "mid", "high"]}}
    )
    base, complete = (
        read_dataset(encode_csv(part), options=reading) for part in (frame[:10], frame)
    )
    assert describe_contents(
        append_observations(base, encode_csv(frame[10:]))
    ) == describe_contents(complete)
    assert describe_contents(
        append_json(base, rows="new", columns="colour", values="Red")
    ) > describe_contents(base) - {60}
    with raises_code("invalid_cell", "'tall'"):
        append_json(base, rows="new", columns="vigour", values="tall")


@pytest.mark.parametrize("exposure", [None, "row_totals", "hours"])
def test_append_unlisted_cells_of_new_rows_are_zero(exposure):
    counts = melt_table(
        Y.where(RNG.random(Y.shape) < 0.6).assign(north=1).round() + RNG.poisson(2, Y.shape)
    )
    x, reading = (
        X.assign(hours=RNG.uniform(1, 3, 12).round(2)),
        {"unlisted": "zero", "exposure": exposure},
    )
    is_first = (counts.row < "line10") & ((counts.row != "line03") | (counts.column == "north"))
    base, complete = (
        read_dataset(
            encode_csv(y, index=False), encode_csv(known), options=ReadOptions.parse_input(reading)
        )
        for y, known in ((counts[is_first], x[:10]), (counts, x))
    )
    assert describe_contents(
        append_observations(base, counts[~is_first], x[10:])
    ) == describe_contents(complete)


def test_append_keeps_weights_missing_codes_and_replicates():
    table = melt_table(Y).assign(w=RNG.uniform(1, 3, 48).round(2))
    table = pd.concat([table, table[:2].assign(value=[4.5, -999])], ignore_index=True)
    reading = ReadOptions.parse_input({"y_weights": "w", "missing": "-999"})
    base, complete = (
        read_dataset(encode_csv(part, index=False), options=reading) for part in (table[:40], table)
    )
    actual = append_observations(base, encode_csv(table[40:], index=False))
    assert describe_contents(actual) == describe_contents(complete) and get_notes(
        actual, "replicates"
    )


def test_append_arrays_align_by_position():
    y = Y.to_numpy()
    base, additions = read_dataset(y[:10]), np.where(np.arange(12)[:, None] < 10, np.nan, y)
    for table in (additions, sparse.coo_array(np.nan_to_num(additions)), pd.DataFrame(y)[10:]):
        assert describe_contents(append_observations(base, table)) == describe_contents(
            read_dataset(y)
        )
    with raises_code("missing_id"):
        append_observations(base, y[10:])


@pytest.mark.parametrize(
    ("y", "x", "code", "pattern"),
    [
        (Y[10:], None, "missing_covariates", "'height', 'kind'"),
        (Y[:10], None, "empty_table", "already"),
        (Y[:3].T, None, "ambiguous_layout", "rows"),
        ([("line01", "north", "tall")], None, "invalid_cell", "'line01'.*'north'.*'tall'"),
        ([("line01", "north", None)], None, "empty_table", None),
        (melt_table(Y).rename(columns={"value": "a"}).assign(b=1), None, "ambiguous_roles", None),
        ([("line01", "north", "absent")], None, "invalid_cell", "'absent'"),
        (b"line;north\nline01;5,250\n", None, "ambiguous_number", "5,250"),
        (b"ivy,5.1,5.2,5.3,5.4\nash,5.1,5.2,5.3,5.5\n", None, "missing_id", None),
        (b"line\nivy\n", None, "empty_table", None),
        (Y[10:], X.assign(age=3), "invalid_argument", "'age'"),
    ],
)
def test_append_invalid_table_raises(y, x, code, pattern):
    with raises_code(code, pattern):
        append_observations(read_dataset(Y[:10], X[:10]), y, x)


@pytest.mark.parametrize(
    "header", ["variety,site,protein", "site,variety,yld", "variety,hill,dale"]
)
def test_append_other_three_column_table_raises(header):
    base = read_dataset(
        encode_csv(melt_table(Y).set_axis(["variety", "site", "yield"], axis=1), index=False)
    )
    with raises_code("ambiguous_layout", "'yield'"):
        append_observations(base, f"{header}\nline01,north,5.2\nline02,south,5.1\n".encode())


def test_append_two_numbered_columns_are_wide():
    answers = pd.DataFrame(RNG.integers(1, 6, (12, 12)), ROWS, range(1, 13)).rename_axis("id")
    actual = append_observations(
        read_dataset(encode_csv(answers.iloc[:, :10])), encode_csv(answers.iloc[:, 10:])
    )
    assert describe_contents(actual) == describe_contents(read_dataset(encode_csv(answers)))


def test_append_equal_values_in_new_replicate_are_kept():
    scores = melt_table((Y > 5) * 1).set_axis(["variety", "site", "lodged"], axis=1)
    book = pd.concat([scores.assign(rep=rep) for rep in ("R1", "R2", "R3")])
    base = read_dataset(encode_csv(book[:96], index=False))
    assert describe_contents(append_observations(base, book[96:])) == describe_contents(
        read_dataset(encode_csv(book, index=False))
    )


def test_append_duplicate_or_rounded_table_raises():
    for base, repeated in ((Y.iloc[:2, :2], Y.iloc[:2, :2]), (Y, Y.round(2)), (Y, Y[:3])):
        with raises_code("empty_table", "already"):
            append_observations(read_dataset(encode_csv(base)), encode_csv(repeated))


def test_append_records_without_ids_raise():
    base, batch = read_dataset(encode_csv(Y[:5], index=False)), Y[5:].reset_index(drop=True)
    for table in (encode_csv(batch, index=False), batch.iloc[[0, 2, 3]]):
        with raises_code("missing_id", "from 5"):
            append_observations(base, table)


def test_append_context_uses_decimal_mark_of_values():
    book = melt_table(Y).assign(stand=RNG.uniform(1, 2, 48).round(3))
    book.loc[47, ["value", "stand"]] = 5.25, 1.234
    reading = ReadOptions.parse_input({"roles": {"stand": "covariate"}})
    base, complete = (
        read_dataset(encode_csv(part, index=False), options=reading) for part in (book[:47], book)
    )
    assert describe_contents(
        append_observations(base, encode_csv(book[47:], index=False, sep="\t", decimal=","))
    ) == describe_contents(complete)


def test_append_drops_unit_row():
    base = read_dataset(b"Variety,North,South\n,t/ha,t/ha\nAda,5.1,6\nBea,4.2,\nCyd,,7.1\n")
    actual = append_observations(base, b"Variety,North,South\n,t/ha,t/ha\nDot,4.4,5.5\n")
    assert actual.description.rows.ids == ["Ada", "Bea", "Cyd", "Dot"]


@pytest.mark.parametrize("traits", [["yield"], ["yield", "oil"]])
def test_append_inherits_column_missing_codes(traits):
    book = Y.melt(ignore_index=False, var_name="site", value_name="yield").reset_index()
    book = book.assign(oil=book["yield"] * 20)[["line", "site", *traits]]
    before = read_dataset(
        encode_csv(book, index=False), options=ReadOptions(missing={"yield": [99]})
    )
    additions = pd.DataFrame(
        {"line": "new", "site": ["north", "south"], "yield": [99, 4], "oil": 99}
    )
    observations = append_observations(
        before, encode_csv(additions[book.columns], index=False)
    ).problem.observations
    assert (
        sorted(observations.values[observations.rows == 12]) == [4, 99, 99][: 2 * len(traits) - 1]
    )
    column = next(id_ for id_ in before.description.columns.ids if "oil" not in id_)
    with raises_code("empty_table"):
        append_json(before, rows=["new"], columns=[column], values=[99])


def test_append_invalid_cell_raises_with_ids():
    with raises_code("invalid_cell", "'new'.*'south'.*'oops'"):
        append_observations(read_dataset(encode_csv(Y)), b"line,north,south\nnew,1,oops\n")


def test_list_new_labels_suggests_similar_labels():
    base = read_dataset(Y.assign(sex=["male", "female"] * 6))
    extended = append_json(
        base,
        rows=["line5", "line01", "line02"],
        columns=["sex", "uphill", "north"],
        values=["mael", 4.5, 5.5],
    )
    groups = list_new_labels(base.description, extended.description)
    assert [
        (group.kind, group.name, new.label, new.similar) for group in groups for new in group.labels
    ] == [
        ("row", None, "line5", "line05"),
        ("column", None, "uphill", None),
        ("level", "sex", "mael", "male"),
    ]
    assert not list_new_labels(base.description, base.description)

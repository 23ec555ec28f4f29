"""Read designed experiments whose roles are explicit, or stored with an earlier upload."""

import numpy as np
import pytest

from sidefill.ingest.dataset import IdPart
from sidefill.ingest.limits import Limits
from sidefill.ingest.locate import locate_cells
from sidefill.ingest.preview import build_preview
from tests.ingest.designs import (
    DOSES,
    FACTORIAL,
    PENS,
    PLANTS,
    SPLIT_PLOT,
    VARIETIES,
    VISITS,
    add_response,
    cross_factors,
    read_design,
    summarize_design,
)
from tests.ingest.support import (
    append_observations,
    build_records,
    encode_new_rows,
    encode_records,
    get_notes,
    list_headers,
    read_tables,
    reload_dataset,
)


@pytest.mark.parametrize(
    ("design", "roles", "expected"),
    [
        (PLANTS, {"plant": "treatment"}, "variety | plant* | rep | -"),
        (FACTORIAL, {"B": "treatment", "A": "treatment"}, "B* | A* | block | -"),
        (FACTORIAL, {"A": "row", "B": "treatment", "y": "value"}, "A | B* | block | -"),
        (
            VISITS.drop([0, 1]).rename(columns={"treatment": "t"}),
            {"t": "treatment"},
            "subject | week | - | t*",
        ),
        (cross_factors(dose=8), {"dose": "treatment"}, "dose* | - | - | -"),
    ],
)
def test_explicit_treatment_layout(design, roles, expected):
    dataset = read_design(design, roles=roles)
    assert summarize_design(dataset) == expected


def test_explicit_column_with_treatment_header_keeps_role():
    design = SPLIT_PLOT.rename(columns={"water": "nitrogen"})
    dataset = read_design(design, roles={"variety": "row", "nitrogen": "column", "y": "value"})
    assert list_headers(dataset, "column") == ["nitrogen"]
    assert [part.kind for part in dataset.description.columns.parts] == ["treatment"]


@pytest.mark.parametrize("layout", [None, "wide"])
def test_numeric_treatment_of_units_is_category(layout):
    design = VISITS.assign(treatment=np.where(VISITS.treatment == "A", 0, 50))
    if layout:
        design = design[design.week == 0].drop(columns="week")
    roles = {"subject": "row", "treatment": "treatment"}
    dataset = read_design(design, roles=roles, y_layout=layout)
    [covariate] = dataset.description.rows.encoding
    assert (covariate.kind, covariate.levels) == ("category", ["0", "50"])
    assert build_preview(dataset).roles["treatment"] == "treatment"
    matrix, _ = encode_new_rows(dataset, new={"treatment": 50})
    assert np.array_equal(matrix[0], dataset.problem.x[-1])


@pytest.mark.parametrize(
    ("cells", "role", "code", "cause"),
    [
        ("x", "group", "ignored_column", "one level"),
        (np.arange(len(DOSES)), "group", "ignored_column", "one for each record"),
        (DOSES["loc"].str.upper(), "group", "ignored_column", "one value in each trial"),
        (DOSES.groupby("loc").cumcount(), "group", "ignored_column", "repeats within a site"),
        (DOSES["loc"].factorize()[0], "position", "ignored_column", "one value in each trial"),
        ("x", "treatment", "roles", "one level"),
    ],
)
def test_ineffective_explicit_role_is_reported(cells, role, code, cause):
    notes = get_notes(read_design(DOSES.assign(extra=cells), roles={"extra": role}), code)
    assert any("'extra'" in note and cause in note for note in notes.split("\n"))


@pytest.mark.parametrize(("name", "expected"), [("year", True), ("cut", False)])
def test_time_part_is_season_also_if_stored_without(name, expected):
    dataset = read_design(cross_factors(rep=2, variety=VARIETIES, **{name: 3}))
    [part] = reload_dataset(dataset).description.columns.parts
    assert (part.kind, part.is_season) == ("time", expected)
    assert IdPart.model_validate(part.model_dump(exclude={"is_season"})) == part


@pytest.mark.parametrize(
    ("design", "added"),
    [
        (DOSES, "N == 30"),
        (DOSES, "gen == 'V4' and N == 60"),
        (FACTORIAL, "A == 'a2'"),
        (VISITS.assign(clinic=VISITS.subject % 4), "subject == 16"),
        (PENS, "diet == 'C' and pen > 10"),
    ],
)
@pytest.mark.parametrize("repeats_roles", [False, True])
def test_append_matches_reading_all_records(design, added, repeats_roles):
    records = add_response(design)
    expected, is_added = read_tables(encode_records(records)), records.eval(added)
    roles = dict.fromkeys(list_headers(expected, "treatment"), "treatment")
    base = read_tables(encode_records(records[~is_added]), roles=roles)
    options = {"roles": roles} if repeats_roles else {}
    actual = append_observations(base, encode_records(records[is_added]), **options)
    keys = ["gen", "column", "value"]
    assert build_records(actual)[keys].equals(build_records(expected)[keys])
    assert summarize_design(actual) == summarize_design(expected)
    for labels, others in zip(actual.description.sides, expected.description.sides, strict=True):
        assert [part.levels for part in labels.parts] == [part.levels for part in others.parts]


@pytest.mark.parametrize("design", [FACTORIAL, VISITS, PENS])
def test_locate_cells_finds_missing_response(design):
    records = add_response(design)
    records.loc[7, "y"] = np.nan
    content = encode_records(records)
    cells = locate_cells(content, read_tables(content).description, Limits())
    assert np.flatnonzero(cells.is_missing).tolist() == [7]
    assert min(cells.row_indices.min(), cells.column_indices.min()) >= 0

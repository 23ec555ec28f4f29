"""Tell from their ids which of three tables is Y."""

from itertools import permutations

import pytest

from sidefill.example import simulate_counts
from tests.ingest.support import encode_csv, encode_records, get_read_error

COUNTS = simulate_counts()
PLOT_NUMBERS = {id_: number for number, id_ in enumerate(COUNTS.x.index, 1)}
LONG_Y = COUNTS.full.reset_index().melt("plot", var_name="species", value_name="count")
TABLES = {
    "wide": [encode_csv(table) for table in COUNTS[:3]],
    "numeric_ids": [encode_csv(table.rename(index=PLOT_NUMBERS)) for table in COUNTS[:3]],
    "long": [encode_records(LONG_Y), encode_csv(COUNTS.x), encode_csv(COUNTS.z)],
}


@pytest.mark.parametrize("layout", TABLES)
@pytest.mark.parametrize("order", [order for order in permutations("yxz") if order[0] != "y"])
def test_misplaced_y_reports_arrangement(layout, order):
    tables = dict(zip("yxz", TABLES[layout], strict=True))
    error = get_read_error(*(tables[name] for name in order))
    assert error.code == "misplaced_tables"
    assert error.arrangement == dict(zip(order, "yxz", strict=True))


def test_unrelated_side_table_keeps_original_error():
    y, x, _ = TABLES["wide"]
    error = get_read_error(y, x, encode_csv(COUNTS.z.rename(index=lambda id_: id_[::-1])))
    assert (error.code, error.arrangement) == ("unmatched_ids", None)

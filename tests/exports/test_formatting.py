"""An imputation copies the format of its column's observed cells."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from sidefill.exports.formatting import format_cells
from sidefill.exports.imputed_values import ImputedValues
from sidefill.ingest.dataset import Description, Labels


def format_medians(values, examples, **options):
    labels = Labels(ids=["a"])
    description = Description(rows=labels, columns=labels, notes=[], reading={"y": options})
    return format_cells(ImputedValues(np.array(values)), examples, "a", description)


@pytest.mark.parametrize(
    ("examples", "decimal", "expected"),
    [
        (["33 kg", "41.5 kg", "7"], ".", ["12.3 kg", "-4 kg"]),
        (["33kg", "33kg", "33kg", "7 kg", "8 kg"], ".", ["12kg", "-4kg"]),
        (["$12", "$1,200.25"], ".", ["$12.34", "-$4"]),
        (["$-12", "$3"], ".", ["$12", "$-4"]),
        (["-$12", "$3"], ".", ["$12", "-$4"]),
        (["Rs.12", "Rs.15"], ".", ["Rs.12", "-Rs.4"]),
        (["1.200,5 €", "3 €"], ",", ["12,3 €", "-4 €"]),
        (["5 %", ".5 %"], ".", ["12.3 %", "-4 %"]),
        (["5 m2", "6 m2"], ".", ["12 m2", "-4 m2"]),
        (["5 eV", "6eV", "7 eV"], ".", ["12 eV", "-4 eV"]),
        (["1e-3 mol/L"], ".", ["12.34 mol/L", "-4 mol/L"]),
    ],
)
def test_format_cells_copies_prefix_and_suffix(examples, decimal, expected):
    assert format_medians([12.34, -4], examples, decimal=decimal) == expected


@pytest.mark.parametrize(
    ("unit", "expected"), [("s", "300s"), ("ms", "300ms"), ("us", "300us"), ("ns", "300ns")]
)
def test_format_cells_rounds_duration_to_observed_resolution(unit, expected):
    days = 300.2 * pd.Timedelta(1, unit).value / 86_400e9
    examples = list(pd.to_timedelta([252, 421], unit))
    assert format_medians([days], examples) == [pd.Timedelta(expected)]


def test_format_cells_accepts_dates_outside_nanosecond_range():
    days = (date(1540, 3, 2) - date(1970, 1, 1)).days + 0.3
    assert format_medians([days], [date(1500, 1, 1)]) == [date(1540, 3, 2)]
    assert format_medians([days], ["1500-01-31"]) == ["1540-03-02"]

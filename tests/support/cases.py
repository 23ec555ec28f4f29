"""The small invented tables of `tests/cases`."""

import pandas as pd

from harness.jobs import ROOT

CASES = ROOT / "tests" / "cases"


def case_table(case, name="y"):
    return pd.read_csv(CASES / case / f"{name}.csv", index_col=0)

"""Build the tables of designed experiments, and summarize how they are read."""

import itertools

import numpy as np
import pandas as pd

from tests.ingest.support import (
    encode_records,
    list_context,
    list_headers,
    read_tables,
)


def cross_factors(**factors):
    """Return every combination of the factors. An integer n stands for the levels 1 to n."""
    levels = [range(1, n + 1) if isinstance(n, int) else n for n in factors.values()]
    return pd.DataFrame(itertools.product(*levels), columns=list(factors))


def make_labels(prefix, count):
    return [f"{prefix}{index + 1}" for index in range(count)]


def number_units(design, name, *keys):
    return design.assign(**{name: design.groupby(list(keys)).ngroup() + 1})


def shuffle_plots(design, *keys):
    """Return a random order of the records, from 0, within each combination of `keys`."""
    order = pd.Series(np.random.default_rng(0).random(len(design)), design.index)
    return order.groupby([design[key] for key in keys]).rank().astype(int) - 1


def add_response(design):
    return design.assign(y=np.random.default_rng(0).normal(10, 2, len(design)).round(2))


def read_design(design, **options):
    return read_tables(encode_records(add_response(design)), **options)


def summarize_design(dataset):
    """Return `rows | column parts | groups | covariates of X`, with * after each treatment."""
    description, treatments = dataset.description, list_headers(dataset, "treatment")
    rows, columns = description.sides
    for part in rows.parts + columns.parts:
        assert (part.kind == "treatment") == (part.name in treatments)
    layout = description.layout_roles
    sections = (
        *([name for name in layout if layout[name] == role] for role in ("row", "column")),
        [name for name, role in list_context(dataset) if role == "group"],
        [covariate.name for covariate in rows.encoding],
    )
    return " | ".join(
        " ".join(name + "*" * (name in treatments) for name in names) or "-" for names in sections
    )


VARIETIES = make_labels("V", 4)
SPLIT_PLOT = cross_factors(block=4, water=["dry", "wet"], variety=VARIETIES)
FACTORIAL = cross_factors(block=4, A=make_labels("a", 3), B=make_labels("b", 4))
PLANTS = cross_factors(rep=3, variety=VARIETIES, plant=4)
PLOTS = number_units(cross_factors(rep=3, variety=VARIETIES), "plot", "rep", "variety")
ANIMALS = cross_factors(diet=list("ABC"), pen=4, animal=5)
PENS = number_units(ANIMALS, "pen", "diet", "pen").assign(animal=range(1, 61))
VISITS = number_units(
    cross_factors(treatment=["A", "B"], subject=8, week=[0, 2, 8]),
    "subject",
    "treatment",
    "subject",
)
SQUARE = cross_factors(row=5, col=5)
SQUARE["trt"] = np.array(list("ABCDE"))[(SQUARE.row + SQUARE.col) % 5]
TWO_LEVELS = cross_factors(A=[-1, 1], B=[-1, 1], C=[-1, 1], D=[-1, 1])
DOSES = cross_factors(loc=["north", "south"], rep=make_labels("R", 3), gen=VARIETIES, N=[0, 30, 60])
LATTICE = cross_factors(rep=make_labels("R", 3), gen=make_labels("G", 24))
LATTICE["alpha"] = shuffle_plots(LATTICE, "rep") // 4 + 1
SEASONS = cross_factors(year=[2020, 2021, 2022], rep=3, variety=VARIETIES)

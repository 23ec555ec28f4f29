"""A small simulated trial with every kind of term."""

import numpy as np

from sidefill.core.data import ContextField, IdPart, Observations, Problem

FIELDS = (
    ContextField("rep", "group", True),
    ContextField("block", "group", True),
    ContextField("row", "position"),
    ContextField("col", "position"),
    ContextField("stand", "covariate"),
    ContextField("area", "exposure"),
)


def simulate_field_book(rng, family="gaussian", varieties=12, year_kind="other"):
    """Two sites × two years, each with two replicates of three blocks, on an incomplete grid.

    If `year_kind` is "time", the plots may be the same in both years.
    """
    site, year = np.divmod(np.arange(4), 2)
    signal = rng.normal(size=(varieties, 1)) + rng.normal(size=4)
    signal += 0.4 * rng.normal(size=(varieties, 2))[:, site] + 0.3 * rng.normal(size=signal.shape)
    columns, plot = np.divmod(np.arange(8 * varieties), 2 * varieties)
    rows = np.concatenate([rng.permutation(varieties) for _ in range(8)])
    rep, block = plot // varieties, plot % varieties * 3 // varieties
    field_row, field_column, stand = *np.divmod(plot, 6), rng.normal(size=len(plot))
    z = signal[rows, columns] + 0.4 * rng.normal(size=(4, 2, 3))[columns, rep, block] + 0.3 * stand
    z += 0.5 * np.sin(field_column / 2 + field_row / 3 + columns) + rng.normal(0, 0.4, len(z))
    amount = (area := rng.uniform(1, 4, len(z))) * np.exp(z)
    y = {"gaussian": z, "binary": 1.0 * (z > 0), "count": amount // 1, "positive": amount}[family]
    context = np.column_stack([rep, block, field_row, field_column, stand, area])
    context = context if family in ("count", "positive") else context[:, :-1]
    observations = Observations.from_arrays(rows, columns, y, signal.shape, context=context)
    observations = observations.select_subset(
        (rng.random(len(y)) < 0.9) & ((observations.rows + observations.columns) % 7 > 0)
    )
    parts = (), (IdPart("site", site), IdPart("year", year, year_kind))
    return Problem(observations, fields=FIELDS[: context.shape[1]], id_parts=parts)

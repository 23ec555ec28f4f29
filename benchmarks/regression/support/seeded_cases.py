"""Seeded fits, and a digest of every number that they store or return."""

import dataclasses
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

import sidefill
from benchmarks.regression.support import seeded_tables as tables
from benchmarks.regression.support.digests import hash_array, read_archive

SHORT_RUN = {"chains": 2, "warmup": 20, "draws": 30}
LATENT = SHORT_RUN | {"model": "latent"}
BILINEAR = SHORT_RUN | {"model": "bilinear"}
FITS = {
    "auto": (tables.simulate_gaussian, {}),
    "auto_frame": (tables.simulate_frame, {"chains": 2}),
    "auto_bilinear": (tables.simulate_bilinear, SHORT_RUN),
    "auto_small_frame": (tables.simulate_small_frame, SHORT_RUN),
    "auto_outliers": (tables.simulate_outliers, SHORT_RUN),
    "auto_ratings": (tables.simulate_ratings, SHORT_RUN),
    "auto_boundary_mass": (tables.simulate_clipped, SHORT_RUN),
    "auto_dates": (tables.simulate_time_series, SHORT_RUN),
    "auto_sums": (tables.simulate_sums, SHORT_RUN),
    "auto_missing_low_values": (tables.simulate_missing_low_values, SHORT_RUN),
    "auto_field_book": (tables.simulate_field_book, SHORT_RUN),
    "bilinear_gibbs": (tables.simulate_gaussian, {"model": "bilinear", "method": "gibbs"}),
    "bilinear_mala": (tables.simulate_complete, BILINEAR | {"method": "mala"}),
    "bilinear_bounds": (tables.simulate_clipped, BILINEAR | {"bounds": [-1, 2]}),
    "bilinear_lmc": (tables.simulate_gaussian, BILINEAR | {"method": "lmc", "precondition": False}),
    "bilinear_theory": (tables.simulate_gaussian, BILINEAR | {"tuning": "theory"}),
    "bilinear_cross_validation": (
        tables.simulate_gaussian,
        BILINEAR | {"tuning": "cross_validation", "tau": 0.5},
    ),
    "latent_wide": (tables.simulate_wide, LATENT | {"rank": 3, "outliers": "keep"}),
    "latent_kernel": (tables.simulate_nonlinear, LATENT | {"covariates": "kernel"}),
    "latent_similarity": (tables.simulate_similarity, LATENT),
    "latent_sparse_covariates": (tables.simulate_sparse_covariates, LATENT | {"rank": 1}),
    "latent_binary_pattern": (tables.simulate_binary, LATENT | {"pattern": True}),
    "latent_positive": (tables.simulate_positive, LATENT | {"family": "positive"}),
    "latent_exposure": (tables.simulate_counts, LATENT),
    "latent_censored": (tables.simulate_censored, LATENT),
    "latent_gaps_low": (tables.simulate_missing_low_values, LATENT | {"gaps": "low"}),
    "latent_weights": (tables.simulate_weighted, LATENT),
    "latent_categories": (tables.simulate_frame, LATENT | {"bounds": {"bill": [0, None]}}),
    "mixture": (tables.simulate_frame, SHORT_RUN | {"model": "mixture"}),
}
UPDATES = {
    "update_latent": (tables.simulate_gaussian, SHORT_RUN),
    "update_frame": (tables.simulate_frame, SHORT_RUN),
}
IMPUTERS = {
    "imputer_numbers": (tables.simulate_numeric_frame, LATENT),
    "imputer_categories": (tables.simulate_frame, SHORT_RUN | {"model": "mixture"}),
}
CASE_NAMES = [*FITS, *UPDATES, *IMPUTERS]

# Sentences, and what may change without any number changing. `handover` is private to a version.
IGNORED_KEYS = {
    *("notes", "suspects_notes", "warnings", "reason", "reasons", "headline", "sentence"),
    *("issues", "description", "format", "members", "handover", "sweep"),
}


def flatten_output(path: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the path of each scalar or array in `value`, with its repr or digest."""
    match value:
        case BaseModel():
            yield from flatten_output(path, value.model_dump())
        case _ if dataclasses.is_dataclass(value):
            for field in dataclasses.fields(value):
                yield from flatten_output(f"{path}.{field.name}", getattr(value, field.name))
        case pd.DataFrame():
            yield from flatten_output(path, dict(value.items()) | value.attrs)
        case pd.Series():
            yield from flatten_output(path, value.to_numpy())
        case np.ndarray() if value.dtype == object and not all(map(pd.api.types.is_scalar, value)):
            yield from flatten_output(path, list(value))
        case np.ndarray():
            yield path, hash_array(value)
        case Mapping():
            for key, item in value.items():
                if key not in IGNORED_KEYS:
                    yield from flatten_output(f"{path}.{key}", item)
        case list() | tuple():
            yield from flatten_output(path, dict(enumerate(value)))
        case _:
            yield path, repr(value.item() if isinstance(value, np.generic) else value)


def list_queries(table: tables.Table, completed: pd.DataFrame) -> dict[str, Mapping[str, Any]]:
    rows, columns = list(completed.index), list(completed.columns)
    numeric_columns = list(completed.select_dtypes("number"))
    column = numeric_columns[0]
    cells = {"rows": rows[:4], "columns": columns, "every_pair": True}
    new_row = {"rows": ["new"], "columns": columns, "every_pair": True}
    new_row["observed"] = {"new": {column: completed[column].max()}}
    if isinstance(table.x, pd.DataFrame):
        new_row["new_rows"] = table.x.iloc[:1].set_axis(["new"])
    over = {"over": numeric_columns[:2], "weights": 1}
    blocks = [{"rows": ids, "columns": [column]} for ids in (rows[:2], rows[2:5])]
    return {
        **{name: {} for name in ("summary", "coefficients", "fitted", "suspects", "ranking")},
        "predict": cells,
        "predict:predictive": cells | {"interval": "predictive", "level": 0.8},
        "predict:above": cells | {"columns": [column], "above": completed[column].median()},
        "predict:new_row": new_row,
        "top": {"column": column},
        "ranking:checks": over | {"against": rows[:2], "top": 3},
        "ranking:columns": {"side": "columns"},
        "ranking:future": {"future": True},
        "contrasts": {"first": blocks[0], "second": blocks[1]},
        "effects": {},
        "effects:column": {"over": column},
        "next": {"limit": 3},
        "next:best": over | {"limit": 3, "goal": "best"},
        "patterns": {},
        "imputations": {"count": 2, "seed": 1},
        **table.queries,
    }


def collect_outputs(result: sidefill.Result, table: tables.Table) -> dict[str, Any]:
    with TemporaryDirectory() as directory:
        result.save(path := Path(directory, "result.npz"))
        metadata, arrays = read_archive(io.BytesIO(path.read_bytes()))
    outputs = {"stored": arrays, "metadata": metadata, "completed": result.completed()}
    for name, arguments in list_queries(table, outputs["completed"].mean).items():
        method = name.partition(":")[0]
        try:
            outputs[name] = getattr(result, method)(**arguments)
        except sidefill.InputError:
            outputs[name] = "InputError"
        else:
            if method == "ranking":
                outputs[name] = outputs[name].reset_index()
    return outputs


def run_fit(table: tables.Table, options: Mapping[str, Any]) -> dict[str, Any]:
    result = sidefill.fit(table.y, table.x, table.z, reading=table.reading, **options)
    return collect_outputs(result, table)


def run_update(table: tables.Table, options: Mapping[str, Any]) -> dict[str, Any]:
    x_parts = (None, None) if table.x is None else (table.x[:-3], table.x[-3:])
    first = sidefill.fit(table.y[:-3], x_parts[0], table.z, **options)
    updated = first.update(table.y[-3:], x_parts[1], seed=2, progress=False)
    return collect_outputs(updated, table)


def run_imputer(table: tables.Table, options: Mapping[str, Any]) -> dict[str, Any]:
    from sidefill.sklearn import Imputer

    outputs = {"impute": sidefill.impute(table.y, count=2, **options)}
    fit_options = {name: value for name, value in options.items() if name != "progress"}
    imputer = Imputer(random_state=0, options=fit_options).fit(table.y[:-12])
    for name, parameters in {
        "mean": {},
        "median": {"statistic": "median"},
        "sample": {"sample_posterior": True},
    }.items():
        outputs[f"transform:{name}"] = imputer.set_params(**parameters).transform(table.y[-12:])
    return outputs


def run_case(name: str) -> dict[str, str]:
    run: Callable = run_fit if name in FITS else run_update if name in UPDATES else run_imputer
    simulate_table, options = (FITS | UPDATES | IMPUTERS)[name]
    table = simulate_table(np.random.default_rng(0))
    outputs = run(table, options | {"seed": 1, "progress": False})
    return dict(item for key, value in outputs.items() for item in flatten_output(key, value))

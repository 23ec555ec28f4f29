"""Build inputs for the reader, and inspect the data sets that it returns."""

import io
import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sidefill.errors import InputError
from sidefill.ingest.append.pipeline import append_tables
from sidefill.ingest.json_body import read_json_dataset
from sidefill.ingest.limits import Limits
from sidefill.ingest.new_entities import encode_new_entities
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.reporting import collect_issues
from sidefill.schemas.assignments import parse_assignment
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization.dataset_codec import load_dataset, save_dataset

FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 200, "seed": 1}
LARGE_FILE_BYTES = 2**21  # more than one block of the CSV parser
LEVELS = ["low", "mid", "high"]
RELATION_SIGNS = {-2: "<", -1: "≤", 0: "", 1: "≥", 2: ">"}


def make_ids(count):
    return [f"g{index}" for index in range(count)]


def make_response(rows):
    """Return a Y with two columns. `rows` is a list of ids, or a row count."""
    index = make_ids(rows) if isinstance(rows, int) else rows
    return pd.DataFrame(np.arange(2.0 * len(index)).reshape(-1, 2) / 7, index, ["u", "v"])


def make_field_book(variety_count=12):
    """Return three sites in two years, each with two replicates of incomplete blocks."""
    rng, records = np.random.default_rng(0), []
    for loc, year, rep in itertools.product(["north", "south", "east"], [2021, 2022], [1, 2]):
        for plot, entry in enumerate(rng.permutation(variety_count)):
            row, column = divmod((rep - 1) * variety_count + plot, 6)
            records.append(
                {"gen": f"line{entry}", "entry": entry + 1, "family": f"F{entry % 3}"}
                | {"loc": loc, "year": year, "env": f"{year}{loc}", "zone": f"zone{len(loc)}"}
                | {"rep": rep, "block": 2 * plot // variety_count + 1, "plot": 100 * rep + plot}
                | {"row": row + 1, "col": column + 1, "notes": "" if plot else "hail"}
                | {"yield": round(rng.normal(5), 2), "height": int(rng.normal(90, 8))}
            )
    return pd.DataFrame(records)


def encode_csv(frame, **options):
    return frame.to_csv(**options).encode()


def encode_records(frame, **options):
    """Return CSV without the frame's index."""
    return encode_csv(frame, index=False, **options)


def write_bytes(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def encode_formats(frame):
    return [frame, encode_csv(frame), write_bytes(frame.to_excel), write_bytes(frame.to_parquet)]


def read_tables(y, x=None, z=None, /, **options):
    """Read the tables, and assert that the reported plan reproduces the data set."""
    tables = [table.read() if hasattr(table, "read") else table for table in (y, x, z)]
    tables = [
        table.encode() if isinstance(table, str) and "\n" in table else table for table in tables
    ]
    dataset = read_dataset(*tables, ReadOptions.parse_input(options))
    plan = json.dumps(dataset.description.reading)
    assert_plan_reproduces(read_dataset(*tables, ReadOptions.parse_input(plan)), dataset)
    return dataset


def read_inline(y, x=None, z=None, /, **options):
    """Read tables in which / separates records, and \\ stands for a literal slash."""
    tables = (text and text.replace("/", "\n").replace("\\", "/").encode() for text in (y, x, z))
    return read_tables(*tables, **options)


def read_columns(columns, /, **options):
    """Read X, a mapping from names to cells, through CSV."""
    frame = pd.DataFrame(columns)
    frame.index = make_ids(len(frame))
    return read_tables(make_response(len(frame)), encode_csv(frame), **options)


def read_json(**body):
    return read_json_dataset(json.loads(json.dumps(body)), Limits())[0]


def read_with_answer(answer, *tables):
    return read_tables(*tables, **parse_assignment(answer))


def get_read_error(*tables, **options):
    with pytest.raises(InputError) as raised:
        read_tables(*tables, **options)
    return raised.value


def append_observations(dataset, y, x=None, z=None, /, **options):
    return reload_dataset(
        append_tables(dataset, (y, x, z), ReadOptions.parse_input(options), Limits())
    )


def serialize_dataset(dataset):
    return write_bytes(lambda file: save_dataset(dataset, file))


def reload_dataset(dataset):
    return load_dataset(serialize_dataset(dataset))


def encode_new_rows(dataset, **rows):
    """Return the rows as the stored description encodes them, and the messages by issue code."""
    with collect_issues() as issues:
        matrix = encode_new_entities("new_rows", rows, reload_dataset(dataset).description.rows)
    messages = {}
    for issue in issues:
        messages[issue.code] = messages.get(issue.code, "") + issue.message
    return matrix, messages


def assert_plan_reproduces(replayed, inferred):
    def serialize_without_notes(dataset):
        update = {"notes": [], "note_codes": {}, "note_suggestions": {}, "cautions": []}
        description = dataset.description.model_copy(update=update)
        return serialize_dataset(replace(dataset, description=description))

    assert replayed.description.reading == inferred.description.reading
    assert serialize_without_notes(replayed) == serialize_without_notes(inferred)
    # A plan leaves nothing to infer, though it does not answer a warning.
    assert len(list_suggested_options(replayed)) <= len(replayed.description.cautions)


def assert_answers_apply(error, *inline_tables):
    """Assert that each answer is part of the resulting plan, or else leads to another error."""

    def includes_options(plan, options):
        if isinstance(options, dict):
            if "*" in options:  # The plan lists each column that the pattern matches.
                options = dict.fromkeys(plan, options["*"]) | options
            names = options.keys() - {"*"}
            return all(includes_options(plan.get(name), options[name]) for name in names)
        return set(options) <= set(plan) if isinstance(options, list) else plan == options

    for answer in error.answers:
        options = parse_assignment(answer)
        try:
            plan = read_inline(*inline_tables, **options).description.reading
        except InputError as next_error:
            assert answer not in next_error.answers and str(next_error) != str(error)
        else:
            assert includes_options(plan, options), answer


def build_frame(dataset):
    """Return Y as a wide frame, with the mean of each cell's replicates."""
    observations, description = (
        dataset.problem.observations.pool_replicates()[0],
        dataset.description,
    )
    cells = np.full(observations.shape, np.nan)
    cells[observations.rows, observations.columns] = observations.values
    return pd.DataFrame(cells, description.rows.ids, description.columns.ids)


def build_records(dataset):
    """Return the observations with their ids and context, sorted."""
    observations, description = dataset.problem.observations, dataset.description
    fields = {
        "gen": np.array(description.rows.ids)[observations.rows],
        "value": observations.values,
        "column": np.array(description.columns.ids)[observations.columns],
    }
    for column, values in zip(description.context, observations.context.T, strict=True):
        fields[f"context.{column.name}"] = values
    return pd.DataFrame(fields).sort_values(list(fields), ignore_index=True)


def format_values(dataset):
    observations = dataset.problem.observations
    pairs = zip(observations.relations, observations.values, strict=True)
    return " ".join(f"{RELATION_SIGNS[relation]}{value:g}" for relation, value in pairs)


def format_dataset(dataset):
    """Return `row ids | column ids | values`."""
    ids = (" ".join(labels.ids) for labels in dataset.description.sides)
    return " | ".join([*ids, format_values(dataset)])


def list_context(dataset):
    return [(column.name, column.role) for column in dataset.description.context]


def list_headers(dataset, role):
    return [name for name, value in dataset.description.reading["roles"].items() if value == role]


def get_notes(dataset, code):
    """Return the joined messages of the issues with `code`, to look for ids and values in them."""
    return "\n".join(issue.message for issue in dataset.description.issues if issue.code == code)


def _list_suggestions(dataset):
    return [part for note in dataset.source_preview.remarks for part in note.parts if part.option]


def list_suggested_options(dataset):
    return [suggestion.option for suggestion in _list_suggestions(dataset)]


def list_answers(dataset):
    """Return the NAME=VALUE assignments that the notes suggest."""
    return [answer.option for item in _list_suggestions(dataset) for answer in item.answers]


def is_close(actual, expected):
    return np.shape(actual) == np.shape(expected) and np.allclose(actual, expected, equal_nan=True)

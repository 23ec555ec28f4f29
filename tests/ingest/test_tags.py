"""Covariates whose cells list several tags."""

import numpy as np
import pandas as pd
import pytest

from tests.ingest.support import (
    encode_new_rows,
    is_close,
    make_ids,
    make_response,
    read_columns,
    read_tables,
)

GENRES = ["Action|Crime", "Crime", "(no genres listed)", "Sci-Fi|Action", None, "Crime|Sci-Fi"]


@pytest.mark.parametrize("separator", ["|", " | ", ";", ", "])
def test_tags_become_indicators(separator):
    dataset = read_columns({"g": [cell and cell.replace("|", separator) for cell in GENRES]})
    assert dataset.summarize_shape().x_names == [
        "g=(no genres listed)",
        "g=Action",
        "g=Crime",
        "g=Sci-Fi",
    ]
    assert is_close(dataset.problem.x[:4], [[0, 1, 1, 0], [0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 1]])
    assert np.isnan(dataset.problem.x[4]).all()
    matrix, messages = encode_new_rows(
        dataset, a=[separator.join(["Sci-Fi", "War", "Crime"])], b=["War"]
    )
    assert is_close(matrix, [[0, 0, 1, 1], [np.nan] * 4]) and "'War'" in messages["unknown_level"]


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["Austin, TX", "Dallas, TX", "Reno, NV"] * 2, "category"),
        (["Matrix, The", "Heat", "Piano, The", "Fly, The", "Up", "Jaws"], "dropped"),
        ([f"gi|{number}" for number in range(6)], "dropped"),
        (["3|7", "7", "3", "12|3", "7", "12"], "tags"),
    ],
)
def test_separator_alone_does_not_imply_tags(cells, kind):
    dataset = read_columns({"w": cells, "h": range(6)})
    assert dataset.description.rows.encoding[0].kind == kind


def test_categories_option_keeps_combinations():
    assert (
        "g=Action|Crime" in read_columns({"g": GENRES}, categories=["g"]).summarize_shape().x_names
    )


def test_python_lists_are_tags():
    tags = [["war", "noir"], ["war"], ["noir", "epic"], ["epic", "war"], ["noir"], ["epic"]]
    x = pd.DataFrame({"g": tags}, make_ids(6))
    assert read_tables(make_response(6), x).summarize_shape().x_names == [
        "g=epic",
        "g=noir",
        "g=war",
    ]

"""Errors and notes list each suggestion once, and are also available as data."""

import io
import shlex

import numpy as np
import pytest

from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.preview import build_preview
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization.dataset_codec import load_dataset, save_dataset
from tests.ingest.support import get_read_error, make_field_book


def encode_many_traits():
    book = make_field_book().drop(columns="block").rename(columns={"rep": "stage"})
    traits = np.random.default_rng(0).normal(size=(20, len(book))).round(2)
    book = book.assign(**{f"measured_trait_{k}": values for k, values in enumerate(traits)})
    return book.to_csv(index=False).encode()


@pytest.mark.slow
def test_error_abbreviated_roles_equal_answers():
    error = get_read_error(data := encode_many_traits())
    first, *lines = str(error).split("\n")
    assert len(str(error)) < 600 < len("".join(error.answers)) and "'stage'" in first
    assert len(lines) == len(error.answers) > 2
    for line, answer in zip(lines, error.answers, strict=True):
        assignments = [lines[0][2:]] * ("and also" in line) + [line[line.index("=") :]]
        assignments[-1] = line[: line.index("=")].split()[-1] + assignments[-1]
        if "y_layout" not in line:
            abbreviated, complete = (
                read_dataset(data, options=ReadOptions.parse_input(text)).description
                for text in ("\n".join(assignments), answer)
            )
            assert abbreviated.reading["roles"] == complete.reading["roles"]


def test_error_lists_each_answer_once():
    error = get_read_error(b"id,a,b\nr,1.5,2\ns,2.5,3\nt,oops,4\nu,3,5\nv,4,6\n")
    first, *lines = str(error).split("\n")
    assert error.code == "invalid_cell" and "'oops'" in first
    assert error.answers[0] == 'y.missing=["oops"]' and lines[0].endswith(error.answers[0])
    flags = error.read_issue.format_error(as_flags=True)
    assert [flags.count(shlex.quote(answer)) for answer in error.answers] == [1] * len(
        error.answers
    )
    issue = error.read_issue.to_remark()
    assert issue.table == "y" and issue.parts[0].option == "y.missing"


def test_error_heads_have_suggested_roles():
    columns = {
        column.name: column for column in get_read_error(encode_many_traits()).heads["y"].columns
    }
    assert [columns[name].role for name in ("gen", "year", "yield")] == ["row", "column", "value"]
    assert columns["loc"].cells == ["north"] * 3


def test_preview_has_suggestions_and_is_stored_only_on_request():
    dataset = read_dataset(b'id,"a, b",notes,c\nr,1,secret,2\ns,3,,4\nt,5,,7\n')
    preview = build_preview(dataset)
    roles = {column.key: column.role for column in preview.heads["y"].columns}
    assert roles == {"id": "row", "a, b": "value", "notes": "ignore", "c": "value"}
    [part] = preview.remarks[0].parts
    assert part.answers[0].reading == {"y": {"keep_columns": ["notes"]}} and "Set" not in part.text
    for include_preview in (False, True):
        save_dataset(dataset, file := io.BytesIO(), include_preview)
        assert (b"secret" in file.getvalue()) == include_preview
    assert build_preview(load_dataset(file.getvalue())) == preview


def test_stored_note_separates_message_from_suggestions():
    dataset = read_dataset(b"id,a,b\nr,1.5,-999\ns,2.5,3.5\nt,2.1,3.1\n")
    save_dataset(dataset, file := io.BytesIO())
    description = load_dataset(io.BytesIO(file.getvalue())).description
    [issue] = [issue for issue in description.issues if issue.suggestions]
    assert "-999" in issue.message and "y.missing" not in issue.message
    assert "y.missing" in issue.suggestions[0] and str(issue) in description.notes

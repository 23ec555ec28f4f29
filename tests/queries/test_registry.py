"""One line in the registry gives a query its route, its command and its CSV."""

import io

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.queries.registry import QUERIES, QueryEntry
from sidefill.result.frames import build_table_frame
from tests.queries.group_means_query import GROUP_MEANS
from tests.support.commands import run_command
from tests.support.result_routes import create_route_client, save_small_result


@pytest.fixture(scope="module")
def result_path(tmp_path_factory):
    return save_small_result(tmp_path_factory.mktemp("registry"))


@pytest.fixture(autouse=True)
def register_query(monkeypatch):
    entry = QueryEntry("tests.queries.group_means_query:GROUP_MEANS", "Average some cells.")
    monkeypatch.setitem(QUERIES, "groups", entry)


@pytest.mark.parametrize("by", [["column"], ["row", "column"]])
@pytest.mark.slow
def test_route_command_and_frame_return_same_table(result_path, by):
    result = sidefill.Result.load(result_path)
    fitted = 2 * result.fitted().mean
    expected = fitted.mean() if by == ["column"] else fitted.stack()
    fields = {"by": by, "scale_factor": 2}

    reply = GROUP_MEANS.run(result._fit, fields)
    frame = build_table_frame(GROUP_MEANS.tabulate(reply), reply.issues)
    assert list(frame.set_index(by).index) == list(expected.index)
    assert np.allclose(frame["mean"], expected)

    client = create_route_client(result_path)
    assert client.get("groups", params=fields).json() == reply.model_dump()
    csv = client.get("groups", params=fields | {"format": "csv"}).text
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(csv)), frame)

    flags = [*(f"--by={name}" for name in by), "--scale-factor=2", "--format=csv"]
    assert run_command("groups", result_path, *flags).stdout == csv


def test_required_field_is_required_by_route_and_command(result_path):
    assert create_route_client(result_path).get("groups").status_code == 422
    invocation = run_command("groups", result_path, status=2)
    assert "--by" in invocation.stderr


def test_help_shows_summary_and_field_docstrings():
    assert "Average some cells." in run_command("--help").stdout
    assert "Repeat --by for both" in run_command("groups", "-h").stdout

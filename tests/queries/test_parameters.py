"""No route or command ignores a parameter, or advises one that it does not take."""

import re

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.ingest.limits import Limits
from sidefill.queries.registry import QUERIES, load_query
from sidefill_cli.query_flags import replace_field_names
from tests.support.commands import run_command
from tests.support.result_routes import create_route_client, save_result, save_small_result

REQUIRED_PARAMETERS = {
    **{route: {} for route in ("coefficients", "fitted", "completed", "imputations")},
    **{route: {} for route in ("ranking", "effects", "next", "patterns")},
    "top": {"column": "c1"},
}
OTHER_VALUES = {
    "against": "r1",
    "column": "c2",
    "count": 1,
    "level": 0.5,
    "limit": 1,
    "over": "c1",
    "row": "r1",
    "weights": list(range(8)),
}
"""For the parameters whose schema suggests no value other than the default."""


@pytest.fixture(scope="module")
def result_path(tmp_path_factory):
    return save_small_result(tmp_path_factory.mktemp("parameters"))


@pytest.fixture(scope="module")
def client(result_path):
    return create_route_client(result_path)


def list_other_values(parameter):
    schema = parameter["schema"].get("anyOf", [parameter["schema"]])[0]
    if parameter["name"] in OTHER_VALUES:
        return [OTHER_VALUES[parameter["name"]]]
    values = schema.get("enum") or {"boolean": [True], "integer": [2]}[schema["type"]]
    return [value for value in values if value != parameter["schema"].get("default")]


@pytest.mark.parametrize("route", REQUIRED_PARAMETERS)
def test_each_parameter_changes_response_or_is_rejected(client, route):
    paths = client.get("http://localhost/openapi.json").json()["paths"]
    parameters = paths[f"/v1/jobs/{{job_id}}/{route}"]["get"]["parameters"]
    ignored = set()
    for output_format in ("json", "csv"):
        defaults = REQUIRED_PARAMETERS[route] | {"format": output_format}
        baseline = client.get(route, params=defaults)
        assert baseline.status_code == 200
        for parameter in parameters:
            name = parameter["name"]
            for value in [] if name in ("job_id", "format") else list_other_values(parameter):
                response = client.get(route, params=defaults | {name: value})
                assert response.status_code in (200, 422)
                if response.content == baseline.content:
                    ignored.add((output_format, name, value))
    # JSON always has every statistic, and a matrix's mean is the same at every level.
    satisfied = {("json", "with_median", True), ("json", "statistic", "all")}
    if "statistic" in (parameter["name"] for parameter in parameters):
        satisfied.add(("csv", "level", 0.5))
    assert ignored <= satisfied


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("completed?statistic=median", "format=csv"),
        ("completed?format=xlsx&statistic=median", "format=csv"),
        ("completed?format=xlsx&with_median=true", "statistic=all"),
        ("completed?order=lowest", "format=xlsx"),
        *((f"{route}?levle=1", "levle") for route in ("report", "findings", "archive", "draws")),
    ],
)
def test_parameter_without_effect_is_rejected(client, url, expected):
    response = client.get(url)
    assert response.status_code == 422 and expected in response.json()["detail"]


def test_explicit_defaults_are_accepted(client):
    response = client.get("completed?format=json&statistic=mean&with_median=false")
    assert response.content == client.get("completed").content


@pytest.fixture(scope="module")
def counts_path(tmp_path_factory):
    """A long table of counts with an exposure, a covariate of observations and one of rows."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(12), range(5)], names=["site", "taxon"]).to_frame()
    table = table.assign(site=table.site.map("s{}".format), taxon=table.taxon.map("t{}".format))
    table = table.assign(count=rng.poisson(9, 60), wind=rng.random(60), hours=1 + rng.random(60))
    x = pd.DataFrame({"height": rng.random(12)}, table.site.unique())
    roles = {"site": "row", "taxon": "column", "count": "value"}
    roles |= {"wind": "covariate", "hours": "exposure"}
    directory = tmp_path_factory.mktemp("counts")
    return save_result(directory, table[1:].reset_index(drop=True), x, reading={"roles": roles})


def find_foreign_fields(query_name, message):
    """Return the fields of other queries that `message` advises."""
    accepted = load_query(query_name).request_model.model_fields
    fields = {field for name in QUERIES for field in load_query(name).request_model.model_fields}
    advised = re.findall(r"\b(?:in|[Gg]ive|[Ss]et|[Ss]et a \w+er|fewer) (\w+)", message)
    return set(advised) & fields - accepted.keys()


NEW_ROW = {"new_rows": {"new": {"height": 1}}, "observed": {"new": {"t1": 3}}}


@pytest.mark.parametrize(
    ("name", "fields", "expected"),
    [
        ("top", {"row": "absent"}, "'absent'"),
        ("top", {"row": "s0"}, "'wind'"),
        ("predictions", {"rows": "s0", "columns": "t0"}, "give context"),
        ("predictions", {"rows": "absent", "columns": "t0"}, "in new_rows"),
        ("predictions", {"rows": "new", "columns": "t0"} | NEW_ROW, "in context"),
        ("contrasts", {"first": {"rows": "new"}, "second": {}} | NEW_ROW, "'hours'"),
        ("ranking", {"against": "absent"}, "'absent'"),
    ],
)
def test_message_advises_only_accepted_fields(counts_path, name, fields, expected):
    try:
        message = " ".join(
            load_query(name).run(sidefill.Result.load(counts_path)._fit, fields).notes
        )
    except sidefill.InputError as error:
        message = str(error)
    assert expected in message and not find_foreign_fields(name, message)


@pytest.mark.parametrize("name", QUERIES)
def test_cost_advice_names_only_accepted_fields(name):
    assert not find_foreign_fields(name, load_query(name).cost_advice)


def test_find_foreign_fields_detects_advice():
    assert find_foreign_fields("top", "Give context. Set a larger limit.") == {"context"}


def test_expensive_query_is_rejected_with_advice(result_path):
    response = create_route_client(result_path, Limits(request_seconds=1)).get("patterns")
    assert response.status_code == 413 and "smaller count" in response.json()["detail"]


def test_file_errors_advise_no_reading_option_where_none_is_taken(counts_path, tmp_path):
    (path := tmp_path / "new.csv").write_bytes(b"id,t1\nnew,12\xff\x81\n")  # an unknown encoding
    assert "--reading" in run_command("check", path, status=1).stderr
    message = run_command("predict", counts_path, "--observed", path, status=1).stderr
    assert "error: --observed: " in message and "reading" not in message
    response = create_route_client(counts_path).post("filled", content=path.read_bytes())
    assert response.status_code == 422 and "reading" not in response.json()["detail"]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("top: Too small. x: Missing.", "--top: Too small. x: Missing."),
        ("over[0]: Not a string.", "--over[0]: Not a string."),
        ("Name ids in over, or set top to 1.", "Name ids in --over, or set --top to 1."),
        ("A row's values go in new_rows.", "A row's values go in --new-rows."),
        ("No 'a new_rows b' in new_rows.csv, in context.", None),
        ("The top row is over the limit.", None),
    ],
)
def test_replace_field_names_changes_only_flags(message, expected):
    flags = "--top", "--over", "--new-rows", "--x"
    assert replace_field_names(message, flags) == (expected or message)

"""The OpenAPI document is complete, and the service conforms to it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema_rs
import pytest

from harness.jobs import ROOT, expect_json, make_dataset_body, run_job
from sidefill.schemas.reading import ReadOptions

TYPESCRIPT_PROJECT = Path(__file__).with_name("typescript")
SCHEMATHESIS_CONFIG = """
[parameters]
job_id = "{job_id}"
wait = 0

[[operations]]  # Without the job, the routes of its result would return only 404.
include-operation-id = "delete_job"
enabled = false

[[operations]]  # Every body is read, but only the first valid one starts a fit.
include-operation-id = "create_job"
headers = {{ Idempotency-Key = "schemathesis" }}

[[operations]]  # Rendering is slow, and get_findings has the same parameters.
include-operation-id = "get_report"
phases.coverage.enabled = false
"""


def test_every_response_has_schema_and_valid_example(http):
    document = expect_json(http.get("/openapi.json"))
    for methods in document["paths"].values():
        for operation in methods.values():
            for status, response in operation["responses"].items():
                assert status == "204" or response["content"]
                for media in response.get("content", {}).values():
                    assert media["schema"]
                    schema = media["schema"] | {"components": document["components"]}
                    jsonschema_rs.validate(schema, media["example"])
    assert "https://" not in http.get("/docs").text


def iter_undescribed(node, path=""):
    if isinstance(node, list):
        node = dict(enumerate(node))
    if not isinstance(node, dict):
        return
    fields = node.get("properties", {}) | {
        field["name"]: field for field in node.get("parameters", [])
    }
    yield from (f"{path}/{name}" for name, field in fields.items() if not field.get("description"))
    for name, child in node.items():
        yield from iter_undescribed(child, f"{path}/{name}")


def test_every_field_and_parameter_has_description(http):
    assert list(iter_undescribed({"a": [{"properties": {"b": {}}}]})) == ["/a/0/b"]
    assert list(iter_undescribed(expect_json(http.get("/openapi.json")))) == []


def test_schemathesis_checks_pass(service, tmp_path):
    http = service.http
    job = expect_json(http.get(run_job(http, make_dataset_body(), model="bilinear", draws=50)))
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS_CONFIG.format(job_id=job["id"]))
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    flags = f"--checks {checks},response_schema_conformance --seed 1 --max-examples 8"
    flags += " --generation-database none --phases examples,coverage,fuzzing"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
    process = subprocess.run(
        [*command, *flags.split()], cwd=tmp_path, capture_output=True, text=True
    )
    for status in ("queued", "running"):  # A generated job might run for hours.
        for info in expect_json(http.get(f"/v1/jobs?status={status}&limit=500"))["items"]:
            http.post(f"/v1/jobs/{info['id']}/cancel")
    assert process.returncode == 0, process.stdout + process.stderr


@pytest.mark.skipif(
    not (shutil.which("node") and (TYPESCRIPT_PROJECT / "node_modules").is_dir()),
    reason="run npm ci in tests/service/typescript",
)
def test_generated_typescript_client_compiles_and_runs(service, tmp_path):
    for name in ("client.ts", "package.json"):
        shutil.copy(TYPESCRIPT_PROJECT / name, tmp_path)
    (tmp_path / "node_modules").symlink_to(TYPESCRIPT_PROJECT / "node_modules")
    [recipe] = re.findall(r"createClient<.*>", (ROOT / "docs/http.md").read_text("utf-8"))
    assert recipe in (tmp_path / "client.ts").read_text("utf-8")
    flags = "--noEmit --strict --module nodenext --types node"
    for command in (
        f"node_modules/openapi-typescript/bin/cli.js {service.url}/openapi.json -o api.d.ts",
        f"node_modules/typescript-latest/bin/tsc {flags} client.ts",
        f"client.ts {service.url}",
    ):
        process = subprocess.run(
            ["node", *command.split()], cwd=tmp_path, capture_output=True, text=True
        )
        assert process.returncode == 0, process.stdout + process.stderr


def test_page_has_label_for_every_reading_option():
    script = (ROOT / "service/sidefill_service/web/read-options.js").read_text("utf-8")
    labelled_options = set(re.findall(r'(\w+): \{\s+label: "', script))
    assert "side_layout" in labelled_options  # It stands for both layouts.
    unlabelled_options = ReadOptions.model_fields.keys() - labelled_options
    # In place of swap_sides, the page swaps the files.
    assert unlabelled_options == {"y", "x", "z", "x_layout", "z_layout", "swap_sides"}

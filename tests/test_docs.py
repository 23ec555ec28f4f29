"""The docs' examples run, their links resolve, and the option reference matches the source."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter

from harness.jobs import ROOT
from harness.processes import build_environment
from sidefill.jobs.settings import ServiceSettings
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions

TEXTS = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
DOCUMENTED_ADDRESS = "localhost:8000"
SHELL_PREAMBLE = 'set -euo pipefail; curl() { command curl --fail-with-body "$@"; }\n'
TYPE_NAMES = {"array": "list", "object": "mapping"}


def extract_code(page, language, url=""):
    code = "".join(re.findall(rf"```{language}\n(.*?)```", TEXTS[page], re.S))
    return code.replace(DOCUMENTED_ADDRESS, url.removeprefix("http://")) if url else code


def check_readme_results(variables):
    missing_cells, expected = ([0, 1, 2, 3], [3, 1, 2, 0]), np.array([7, 4, 8, 2])
    for fitted in (json.loads(Path("fitted.json").read_text()), vars(variables["fitted"])):
        mean, lower, upper = (
            np.array(fitted[name])[missing_cells] for name in ("mean", "lower", "upper")
        )
        assert mean == pytest.approx(expected, abs=0.2)
        assert np.all((mean - 0.5 < lower) & (lower < mean) & (mean < upper) & (upper < mean + 0.5))


def check_paper_results(variables):
    """Least squares fits 100 parameters to 700 values of variance 1, for an error near 0.17."""
    errors = variables["errors"]
    for method in ("lmc", "mala"):
        assert errors[method, "published"] < 0.2
        assert errors[method, "tuned"] < 0.7 * errors[method, "published"]


RESULT_CHECKS = {"README.md": check_readme_results, "docs/paper.md": check_paper_results}
EXAMPLES = {page: code for page in TEXTS if (code := extract_code(page, "(?:sh|python)"))}
SERVICE_PAGES = {page for page, code in EXAMPLES.items() if DOCUMENTED_ADDRESS in code}


def run_examples(page, url=""):
    environment = build_environment()
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    command = ["bash", "-c", SHELL_PREAMBLE + extract_code(page, "sh", url)]
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    variables = {}
    exec(compile(extract_code(page, "python", url), f"<{page}>", "exec"), variables)
    if page in RESULT_CHECKS:
        RESULT_CHECKS[page](variables)


@pytest.mark.parametrize("page", sorted({*EXAMPLES, *RESULT_CHECKS} - SERVICE_PAGES))
@pytest.mark.slow
def test_local_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", sorted(SERVICE_PAGES))
def test_service_examples_run(page, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page, service.url)


def test_r_examples_run(service, tmp_path):
    has_packages = ["Rscript", "-e", "stopifnot(all(c('httr2', 'mice') %in% .packages(TRUE)))"]
    if not shutil.which("Rscript") or subprocess.run(has_packages, capture_output=True).returncode:
        pytest.skip("R is not installed, with httr2 and mice")
    checks = """slope <- summary(pooled)[2, ]; known <- coef(lm(north ~ south, trial))[2]
stopifnot(cor(ranking$mean, merit[match(ranking$id, trial$variety)]) > 0.9, imputed$m == 20,
  length(predicted$mean) == 2, abs(slope$estimate - known) < 2 * slope$std.error)"""
    (tmp_path / "page.R").write_text(extract_code("docs/r.md", "r", service.url) + checks)
    process = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr


def extract_literals(text):
    return re.findall(r"`([^`]+)`", text)


def parse_option_table(heading):
    """Map each option under `heading` to its type's text and its literal default, or None.

    A row with several options has one default for all of them, or one for each.
    """
    section = TEXTS["docs/options.md"].split(f"\n## {heading}\n")[1].split("\n## ")[0]
    options = {}
    for names, types, defaults in re.findall(r"(?m)^\| (`.*?) \| (.*?) \| (.*?) \| ", section):
        names, defaults = extract_literals(names), extract_literals(defaults) or [None]
        if len(defaults) == 1:
            defaults *= len(names)
        for name, default in zip(names, defaults, strict=True):
            options[name.lower()] = types, default
    return options


def collect_types(schema):
    """Return a JSON schema's alternatives, as the reference writes them."""
    if alternatives := schema.get("anyOf") or schema.get("oneOf"):
        return set().union(*map(collect_types, alternatives))
    if "enum" in schema or "const" in schema:
        return {f"`{value}`" for value in schema.get("enum") or [schema["const"]]}
    json_type = schema.get("type", "object")  # A reference to another model has no type.
    return {TYPE_NAMES.get(json_type, json_type)} - {"null"}


@pytest.mark.parametrize(
    ("heading", "model"),
    [
        ("Fit options", FitOptions),
        ("Reading options", ReadOptions),
        ("Service settings", ServiceSettings),
    ],
)
def test_option_reference_matches_source(heading, model):
    options, schemas = parse_option_table(heading), model.model_json_schema()["properties"]
    assert options.keys() == model.model_fields.keys() - {"x", "y", "z"}  # Those are prefixes.
    for name, (types, default) in options.items():
        field = model.model_fields[name]
        assert collect_types(schemas[name]) <= set(types.split(", ")), name
        if default is None:
            assert field.default_factory or field.default in (None, ""), name
        else:
            assert TypeAdapter(field.annotation).validate_python(default) == field.default, name


def test_links_and_anchors_exist():
    for page, text in TEXTS.items():
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (ROOT / page).parent / path if path else ROOT / page
            assert target.exists(), (page, path)
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8")) if anchor else []
            anchors = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
            assert not anchor or anchor in anchors, (page, path, anchor)

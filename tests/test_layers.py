"""The rules about layers that import-linter cannot check."""

import ast

import pytest

from harness.jobs import ROOT
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.registry import MODELS

PACKAGES = ("sidefill", "service", "worker", "cli")
SOURCE_PATHS = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]


def find_compared_names(source, names):
    """Return the `names` that occur in a comparison or a match statement."""
    return {
        constant.value
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare | ast.MatchValue)
        for operand in ast.iter_child_nodes(node)
        for constant in getattr(operand, "elts", [operand])
        if isinstance(constant, ast.Constant) and constant.value in names
    }


def test_find_compared_names_ignores_other_uses():
    source = 'a == "latent" or b not in ("auto", "count") or f("mixture")'
    assert find_compared_names(source, {*MODELS, *FAMILIES}) == {"latent", "count"}


@pytest.mark.slow
def test_model_name_is_compared_only_in_own_package():
    for path in SOURCE_PATHS:
        directories = set(path.relative_to(ROOT).parts)
        assert find_compared_names(path.read_text(), MODELS) <= directories, path


def test_selection_contains_no_model_name():
    core = ROOT / "sidefill" / "core"
    for path in (core / "fit.py", *(core / "selection").glob("*.py")):
        nodes = ast.walk(ast.parse(path.read_text()))
        constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
        assert constants.isdisjoint(MODELS), path


@pytest.mark.slow
def test_family_name_is_compared_only_in_own_module():
    for path in SOURCE_PATHS:
        assert find_compared_names(path.read_text(), FAMILIES) <= {path.stem}, path


def test_selection_imports_no_concrete_family():
    modules = {family.__module__ for family in FAMILIES.values()}
    for path in (ROOT / "sidefill" / "core" / "selection").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        assert imported.isdisjoint(modules), path

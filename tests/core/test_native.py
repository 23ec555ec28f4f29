"""Loading the compiled extension, and what works without it."""

import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

import sidefill
from sidefill.native import loader, manifest

Y = np.random.default_rng(0).normal(size=(60, 5))
Y[::7, 1] = np.nan
SHORT_RUN = {"draws": 20, "warmup": 20, "seed": 0}


@pytest.fixture
def hide_extension(monkeypatch, tmp_path):
    """Return a function that points the loader at an absent file, and returns that file's path."""

    def redirect_loader():
        monkeypatch.setattr(loader, "get_extension_path", lambda _: tmp_path / "extension.so")
        loader.load_extension.cache_clear()
        return tmp_path / "extension.so"

    yield redirect_loader
    loader.load_extension.cache_clear()


def test_diagnostics_name_sweep():
    assert sidefill.fit(Y, rank=2, **SHORT_RUN).diagnostics.sweep == "compiled"
    assert loader.describe_sweep() == f"compiled, {manifest.list_supported_instruction_sets()[-1]}"


@pytest.mark.parametrize("model", ["auto", "latent", "mixture"])
def test_fit_without_extension_raises(hide_extension, model):
    hide_extension()
    with pytest.raises(sidefill.FitError, match="C compiler"):
        sidefill.fit(Y, model=model, **SHORT_RUN)
    assert loader.describe_sweep().startswith("unavailable")


def test_bilinear_model_needs_no_extension(hide_extension):
    hide_extension()
    assert sidefill.fit(Y, model="bilinear", **SHORT_RUN).diagnostics.sweep == "numpy"


@pytest.mark.parametrize("model", ["latent", "mixture"])
def test_stored_result_needs_no_extension(hide_extension, tmp_path, model):
    result = sidefill.fit(Y, model=model, **SHORT_RUN)
    result.save(tmp_path / "result.npz")
    expected = result.completed().mean, result.ranking(over=[0]), result.imputations(2)[0]
    hide_extension()
    loaded = sidefill.Result.load(tmp_path / "result.npz")
    actual = loaded.completed().mean, loaded.ranking(over=[0]), loaded.imputations(2)[0]
    assert all(frame.equals(other) for frame, other in zip(actual, expected, strict=True))


@pytest.mark.slow
def test_concurrent_first_loads_get_complete_extension():
    program = """
from concurrent.futures import ThreadPoolExecutor
from sidefill.native.loader import load_extension
list(ThreadPoolExecutor(4).map(lambda _: load_extension().MixtureChain, range(4)))
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_damaged_extension_raises(hide_extension):
    hide_extension().write_bytes(b"not a shared library")
    with pytest.raises(sidefill.FitError, match="cannot be loaded"):
        loader.load_extension()


@pytest.mark.parametrize(
    "source", ["latent/terms.py", "simd/common.h", "simd.pxd", "extension.pyx"]
)
def test_edited_source_does_not_match_stale_build(tmp_path, source):
    directory = shutil.copytree(manifest.SOURCE_DIRECTORY, tmp_path / "native")

    def is_build_current():
        get_path = runpy.run_path(str(directory / "manifest.py"))["get_extension_path"]
        return get_path(loader.find_instruction_set()).exists()

    assert is_build_current()
    with (directory / source).open("a") as file:
        file.write("\n")
    assert not is_build_current()

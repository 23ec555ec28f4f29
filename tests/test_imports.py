import subprocess
import sys

import pytest


def list_imported_modules(code):
    code = f"import sys; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


@pytest.mark.slow
def test_library_imports_no_service_dependency():
    modules = list_imported_modules("from sidefill import *")
    assert "sidefill.core" in modules
    assert not {"fastapi", "celery", "redis"} & modules


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modules", "unused"),
    [
        (
            "sidefill_cli.launcher, sidefill_service.auth, sidefill.jobs.preflight",
            {"numpy", "scipy", "pandas", "fastapi", "celery"},
        ),
        ("sidefill_service.app, sidefill.queries.predictions", {"pandas", "pyarrow", "httpx"}),
        ("sidefill_service.process_pool", {"fastapi", "redis"}),
        ("sidefill_worker.app", {"numpy"}),
        ("sidefill_worker.pool_process", {"pandas", "pyarrow"}),
    ],
    ids=["launcher", "api", "api_pool", "worker", "worker_pool"],
)
def test_service_process_imports_no_unused_library(modules, unused):
    assert not unused & list_imported_modules(f"import {modules}")


@pytest.mark.parametrize(
    "code", ["import sidefill", "from sidefill_cli import commands; commands.create_app()"]
)
def test_heavy_imports_are_deferred(code):
    assert not {"numpy", "pydantic", "httpx"} & list_imported_modules(code)


@pytest.mark.slow
def test_fit_command_imports_no_unused_library(tmp_path):
    (path := tmp_path / "y.csv").write_text("id,a,b,c\nx,1.5,2.5,\ny,2.1,,4.2\nz,3.3,4.1,5.2\n")
    arguments = ["fit", str(path), "--out", str(tmp_path), "--draws", "10", "--model", "latent"]
    run = f"commands.create_app()({arguments}, standalone_mode=False)"
    modules = list_imported_modules(f"from sidefill_cli import commands; {run}")
    assert (tmp_path / "sidefill.xlsx").exists()
    unused = (
        "openpyxl",
        "scipy.optimize",
        "tqdm",
        "httpx",
        "numpy.f2py.f2py2e",
        "unittest",
        "scipy.spatial.distance",
        "sidefill.schemas.jobs",
    )
    assert not modules.intersection(unused)


def test_command_runs_exit_handlers_and_flushes_output():
    code = "import atexit, sidefill_cli.main as cli; atexit.register(print, 'handled'); cli.main()"
    output = subprocess.check_output([sys.executable, "-Ic", code, "--help"], text=True)
    assert "Usage" in output and output.endswith("handled\n")

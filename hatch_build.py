"""Compile `sidefill/native` for a wheel or an editable install. The install survives a failure."""

import os
import platform
import runpy
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import numpy as np
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE_DIRECTORY = Path(__file__).parent / "sidefill" / "native"
manifest = SimpleNamespace(**runpy.run_path(str(SOURCE_DIRECTORY / "manifest.py")))

COMPILER_FLAGS = (
    "-std=gnu11 -O3 -fno-math-errno -fno-trapping-math -fopenmp-simd -fvisibility=hidden -fPIC "
    "-pthread -shared -DNDEBUG -DNPY_NO_DEPRECATED_API=NPY_2_0_API_VERSION "
    # These shrink Cython's support code, which takes most of the time to compile.
    "-DCYTHON_WITHOUT_ASSERTIONS -DCYTHON_FAST_THREAD_STATE=0 -DCYTHON_USE_PYLONG_INTERNALS=0"
)


def translate_sources(c_path: Path) -> None:
    options = ["--module-name", manifest.MODULE_NAME, "-I", SOURCE_DIRECTORY, "-o", c_path]
    subprocess.run(
        [sys.executable, "-m", "cython", *options, SOURCE_DIRECTORY / "extension.pyx"], check=True
    )


def compile_extension(c_path: Path, instruction_set: str) -> None:
    command = shlex.split(os.environ.get("CC") or "cc") + COMPILER_FLAGS.split()
    command += manifest.INSTRUCTION_SETS[instruction_set].flags.split()
    if sys.platform == "darwin":
        command += ["-undefined", "dynamic_lookup"]
    command += [
        f"-I{path}" for path in (SOURCE_DIRECTORY, sysconfig.get_path("include"), np.get_include())
    ]
    numpy_directory = Path(np.__file__).parent
    libraries = [
        numpy_directory / "random/lib/libnpyrandom.a",
        numpy_directory / "_core/lib/libnpymath.a",
    ]
    output_path = manifest.get_extension_path(instruction_set)
    subprocess.run([*command, c_path, *libraries, "-lm", "-o", output_path], check=True)


def build_extensions(instruction_sets: list[str]) -> None:
    with TemporaryDirectory() as directory, ThreadPoolExecutor() as pool:
        translate_sources(c_path := Path(directory, "extension.c"))
        for future in [pool.submit(compile_extension, c_path, name) for name in instruction_sets]:
            future.result()


class ExtensionHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # which runs only on this machine
            instruction_sets = manifest.list_supported_instruction_sets()[-1:]
        elif platform.machine() == "x86_64":
            instruction_sets = list(manifest.INSTRUCTION_SETS)
        else:
            instruction_sets = ["baseline"]
        for path in SOURCE_DIRECTORY.glob("*.so"):
            path.unlink()
        try:
            build_extensions(instruction_sets)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"sidefill's extension was not compiled: {error}")
        if any(SOURCE_DIRECTORY.glob("*.so")):
            build_data |= {"pure_python": False, "infer_tag": True}
            build_data["artifacts"].append("sidefill/native/*.so")

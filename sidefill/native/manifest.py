"""The extension's builds and their file names. The build hook runs this file on its own."""

import hashlib
import sysconfig
from pathlib import Path
from typing import NamedTuple

import numpy as np

SOURCE_DIRECTORY = Path(__file__).parent
MODULE_NAME = "sidefill.native.extension"


class InstructionSet(NamedTuple):
    flags: str
    feature: str | None  # numpy's name for what the processor must support


# An x86-64 wheel has a build for each, since it may run on another machine.
INSTRUCTION_SETS = {
    "baseline": InstructionSet("", None),
    "avx2": InstructionSet("-mavx2 -mfma", "X86_V3"),
    "avx512": InstructionSet("-mavx2 -mfma -mavx512f -mavx512dq", "X86_V4"),
}


def compute_source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(SOURCE_DIRECTORY.rglob("*")):
        if path.suffix in {".py", ".pyx", ".pxd", ".h"} and path.name != "loader.py":
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


# Computed on import, since an upgrade may replace the sources under a running worker.
SOURCE_DIGEST = compute_source_digest()


def get_extension_path(instruction_set: str) -> Path:
    """The name holds the digest of the sources, so that a stale build is never found."""
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    return SOURCE_DIRECTORY / f"extension-{instruction_set}-{SOURCE_DIGEST}{suffix}"


def list_supported_instruction_sets() -> list[str]:
    """Those that this processor can run, from the slowest to the fastest."""
    report = np.show_config(mode="dicts")["SIMD Extensions"]
    features = {None, *report.get("baseline", []), *report.get("found", [])}
    return [name for name, (_, feature) in INSTRUCTION_SETS.items() if feature in features]

"""Run cases against the working tree or a git revision, and cache each case's output."""

import fcntl
import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from importlib import metadata
from pathlib import Path
from typing import Any

RELEASE = "5158140"
PROJECT_ROOT = Path(__file__).resolve().parents[3]
SUPPORT_DIRECTORY = Path(__file__).resolve().parent
CONSTRAINTS_PATH = PROJECT_ROOT / "constraints.txt"
REQUIREMENTS = ("--editable", ".[sklearn,stats]", "polars")


@dataclass(frozen=True)
class Environment:
    """An interpreter that imports sidefill from `source_directory`."""

    name: str
    python: Path
    source_directory: Path
    cache_directory: Path
    fingerprint: str
    """Changes whenever the source or a dependency does."""

    def run_cases(self, module: str, cases: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """Return `run_case(argument)` of the support module `module`, by case name.

        Cached outputs are reused. A case that crashes gives {"crash": traceback}.
        """
        # Modules of one comparison share a prefix, so editing one keeps the others' caches.
        module_paths = SUPPORT_DIRECTORY.glob(f"{module.partition('_')[0]}_*.py")
        code_digest = hash_files([*module_paths, SUPPORT_DIRECTORY / "digests.py"])
        paths = {}
        for name, argument in cases.items():
            key = json.dumps([self.fingerprint, code_digest, argument]).encode()
            paths[name] = self.cache_directory / module / f"{hashlib.sha256(key).hexdigest()}.json"
        pending = {str(path): cases[name] for name, path in paths.items() if not path.exists()}
        crashes = {}
        if pending:
            print(f"{self.name}: running {len(pending)} of {len(cases)} cases", flush=True)
            crashes = self._run_worker(module, pending)
        return {
            name: crashes.get(str(path)) or json.loads(path.read_text("utf-8"))
            for name, path in paths.items()
        }

    def _run_worker(self, module: str, pending: Mapping[str, Any]) -> dict[str, Any]:
        # `-m` puts source_directory first in sys.path, and PYTHONPATH supplies `benchmarks`.
        process = subprocess.run(
            [self.python, "-m", f"{__package__}.worker", module],
            input=json.dumps(pending).encode(),
            stdout=subprocess.PIPE,
            cwd=self.source_directory,
            env=os.environ | {"PYTHONPATH": str(PROJECT_ROOT), "OPENBLAS_NUM_THREADS": "1"},
            check=True,
        )
        return json.loads(process.stdout)


def hash_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(os.path.relpath(path, PROJECT_ROOT).encode())
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def select_names(names: Iterable[str], patterns: list[str] | None) -> list[str]:
    """Return the names that match a glob in `patterns`, or all names if it is None."""
    patterns = patterns or ["*"]
    matches = [name for name in names if any(fnmatchcase(name, glob) for glob in patterns)]
    if not matches:
        raise SystemExit(f"No case matches {' '.join(patterns)}. Check --only and --data.")
    return matches


def get_working_tree(output_directory: Path) -> Environment:
    source_paths = [
        path
        for package in ("sidefill", "service", "worker", "cli")
        for path in (PROJECT_ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    ]
    versions = sorted(f"{package.name}=={package.version}" for package in metadata.distributions())
    return Environment(
        name="working tree",
        python=Path(sys.executable),
        source_directory=PROJECT_ROOT,
        cache_directory=output_directory.resolve() / "regression" / "working-tree",
        fingerprint=json.dumps([hash_files(source_paths), sys.version, versions]),
    )


def prepare_revision(revision: str, output_directory: Path) -> Environment:
    """Return the environment of a git revision, which is installed on first use."""
    commit = _run_git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    pins = CONSTRAINTS_PATH.read_text("utf-8") + " ".join(REQUIREMENTS)
    pins_digest = hashlib.sha256(pins.encode()).hexdigest()
    directory = output_directory.resolve() / "regression" / f"{commit[:12]}-{pins_digest[:8]}"
    environment = Environment(
        name=revision,
        python=directory / "source" / ".venv" / "bin" / "python",
        source_directory=directory / "source",
        cache_directory=directory / "cache",
        fingerprint=commit,
    )
    directory.mkdir(parents=True, exist_ok=True)
    with (directory / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Several checkouts may share output_directory.
        if not (marker := directory / "installed").exists():
            _install_commit(commit, environment)
            marker.touch()
    return environment


def _install_commit(commit: str, environment: Environment) -> None:
    print(f"{environment.name}: installing in {environment.source_directory}", flush=True)
    shutil.rmtree(environment.source_directory, ignore_errors=True)
    # The revision's `benchmarks` and `harness` packages would shadow these.
    excluded = ":!benchmarks", ":!harness"
    with tarfile.open(fileobj=io.BytesIO(_run_git("archive", commit, *excluded))) as archive:
        archive.extractall(environment.source_directory)
    install = ["pip", "install", "--python", environment.python, *REQUIREMENTS]
    install += ["--constraints", CONSTRAINTS_PATH, "--build-constraints", CONSTRAINTS_PATH]
    for arguments in (["venv", "--python", sys.executable, ".venv"], install):
        command = [PROJECT_ROOT / ".uv" / "bin" / "uv", "--quiet", *arguments]
        subprocess.run(command, cwd=environment.source_directory, check=True)


def _run_git(*arguments: str) -> bytes:
    command = ["git", *arguments]
    return subprocess.run(command, cwd=PROJECT_ROOT, stdout=subprocess.PIPE, check=True).stdout

"""Create output files that are no more accessible than the user's input files."""

import os
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_GROUP_AND_OTHERS = 0o077


def write_with_mode(path: Path, content: bytes, source: Path) -> None:
    """Write `path` atomically, with the permissions of `source`. It is private until then."""
    if path.exists() and not path.is_file():  # a device or a pipe
        path.write_bytes(content)
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent) as directory:
        partial = Path(directory, path.name)
        partial.write_bytes(content)
        partial.chmod(source.stat().st_mode & 0o777)
        partial.replace(path)


@contextmanager
def restrict_permissions(outputs: Iterable[Path], sources: Iterable[Path]) -> Iterator[None]:
    """Deny others what any of `sources` denies them, in existing `outputs` and in new files."""
    mask = 0
    for source in sources:
        mask |= ~source.stat().st_mode & _GROUP_AND_OTHERS
    for output in filter(Path.is_file, outputs):
        if (mode := stat.S_IMODE(output.stat().st_mode)) & mask:
            output.chmod(mode & ~mask)
    previous_mask = os.umask(_GROUP_AND_OTHERS)
    os.umask(previous_mask | mask)
    try:
        yield
    finally:
        os.umask(previous_mask)

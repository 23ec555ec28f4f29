"""A fit's cached steps as a file, from which another process of the same build can resume."""

from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
import scipy

from sidefill.fitting import state_codec
from sidefill.native import loader, manifest


class Checkpoint(NamedTuple):
    steps: dict[str, Any]  # by step name
    seconds: float  # elapsed in the fit

    def write(self, file: IO[bytes]) -> None:
        state_codec.write_state(file, "checkpoint", _get_build_id(), tuple(self))

    @classmethod
    def read(cls, source: Path | IO[bytes]) -> Self | None:
        """Return None if the file is absent, damaged or from another build."""
        fields = state_codec.read_state(source, "checkpoint", _get_build_id())
        return fields and cls(*fields)


def _get_build_id() -> list[str]:
    """List everything that a fit's numbers depend on, except the processor."""
    extension = f"{manifest.SOURCE_DIGEST}-{loader.find_instruction_set()}"
    return [state_codec.SOURCE_DIGEST, np.__version__, scipy.__version__, extension]

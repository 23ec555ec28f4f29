"""Size limits. Each is checked before anything of that size is allocated."""

import math
from dataclasses import dataclass

from sidefill.errors import InputError, TooLargeError

MAX_DENSE_CELLS = 10_000_000  # Sparse covariates up to this size are stored densely.
MAX_TABLE_COLUMNS = 2_000_000
_MAX_UNCHECKED_ENTITIES = 200_000
_MAX_ENTITIES_PER_ENTRY = 100
_NON_STRUCTURAL_BYTES = bytes(set(range(256)) - set(b'[]{}"'))
_JSON_CHUNK_SIZE = 2**20
_JSON_VALUES_PER_CHARACTER = {b",": 1, b"[": 2, b"{": 5, b":": 2}  # in proportion to memory


@dataclass(frozen=True)
class Limits:
    """The defaults suit local files. The service passes its settings."""

    unpacked_bytes: int = 2**36
    entities: int = 50_000_000  # rows, or columns
    cells: int = 2_000_000_000
    json_depth: int = 100
    json_values: int = 2_000_000_000
    predicted_cells: int = 2_000_000_000
    request_seconds: float = math.inf
    request_bytes: float = math.inf

    def check_bytes(self, name: str, size: int) -> None:
        if size > self.unpacked_bytes:
            raise TooLargeError(
                f"{name} unpacks to more than the limit of {self.unpacked_bytes / 1e6:,g} MB. "
                "Send a smaller table, or raise SIDEFILL_MAX_UNPACKED_MB.",
                code="too_large",
            )

    def check_shape(self, name: str, *shape: int) -> None:
        if max(shape) > self.entities:
            raise InputError(
                f"{name} has {max(shape):,} rows or columns, past the limit of {self.entities:,}. "
                "Send fewer, or raise SIDEFILL_MAX_LINES.",
                code="too_large",
            )

    def check_width(self, name: str, column_count: int) -> None:
        """Each column of a table costs Python objects, unlike each row."""
        self.check_shape(name, column_count)
        if column_count > MAX_TABLE_COLUMNS:
            raise InputError(
                f"{name} has {column_count:,} columns, past the limit of {MAX_TABLE_COLUMNS:,}. "
                "Send a long table or a sparse matrix.",
                code="too_large",
            )

    def check_declared_size(self, name: str, size: int, entry_count: int) -> None:
        """Check a size that the data only declare, such as a sparse matrix's largest index."""
        self.check_shape(name, size)
        if size > max(_MAX_UNCHECKED_ENTITIES, _MAX_ENTITIES_PER_ENTRY * entry_count):
            raise InputError(
                f"{name} declares {size:,} rows or columns, but holds only {entry_count:,} "
                "entries. If the indices are ids, write them as text in a long table.",
                code="too_large",
            )

    def check_cells(self, name: str, cell_count: int) -> None:
        if cell_count > self.cells:
            raise InputError(
                f"{name} has the size of {cell_count:,} cells, past the limit of {self.cells:,}. "
                "Send a sparse y as a long table, or raise SIDEFILL_MAX_TABLE_CELLS.",
                code="too_large",
            )

    def check_predicted_cells(self, cell_count: int) -> None:
        if cell_count > self.predicted_cells:
            raise TooLargeError(
                f"This asks for {cell_count:,} cells, past the limit of {self.predicted_cells:,}. "
                "Ask in parts, download `fitted` as CSV, or raise SIDEFILL_MAX_PREDICTED_CELLS.",
                code="too_large",
            )

    def check_cost(self, seconds: float, byte_count: float, advice: str) -> None:
        for estimate, limit, unit, variable in (
            (seconds, self.request_seconds, "seconds", "SECONDS"),
            (byte_count / 1e6, self.request_bytes / 1e6, "MB of memory", "MEMORY_MB"),
        ):
            if estimate > limit:
                raise TooLargeError(
                    f"This would take about {estimate:,.0f} {unit}, past the limit of {limit:,g}. "
                    + (f"{advice}, or download" if advice else "Download")
                    + " the job's archive and query it on your own machine, or raise "
                    f"SIDEFILL_MAX_REQUEST_{variable}.",
                    problem="too-much-work",
                    code="too_large",
                )

    def check_json_size(self, json: bytes, advice: str) -> None:
        weights = _JSON_VALUES_PER_CHARACTER.items()
        count = sum(json.count(character) * weight for character, weight in weights)
        if count > self.json_values:
            raise TooLargeError(
                f"The JSON has the size of {count:,} values, past the limit of "
                f"{self.json_values:,}. {advice}, or raise SIDEFILL_MAX_JSON_VALUES.",
                code="too_large",
            )

    def check_json_depth(self, json: bytes) -> None:
        import numpy as np  # The service's supervisors import this module, but not numpy.

        structure = json.replace(b"\\\\", b"").replace(b'\\"', b"")
        structure = structure.translate(None, _NON_STRUCTURAL_BYTES)
        depth = quote_count = 0
        for start in range(0, len(structure), _JSON_CHUNK_SIZE):
            codes = np.frombuffer(structure[start : start + _JSON_CHUNK_SIZE], np.uint8)
            quote_counts = quote_count + np.cumsum(codes == ord('"'))
            steps = np.isin(codes, list(b"[{")).astype(int) - np.isin(codes, list(b"]}"))
            depths = depth + np.cumsum(steps * (quote_counts % 2 == 0))
            if depths.max() > self.json_depth:
                raise InputError(
                    f"The JSON is nested more than {self.json_depth} deep, the limit. /docs has "
                    "the shapes that are expected.",
                    code="too_large",
                )
            depth, quote_count = int(depths[-1]), int(quote_counts[-1])

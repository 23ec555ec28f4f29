"""What every file editor implements."""

from abc import ABC, abstractmethod
from typing import Any, Literal

from sidefill.core.arrays import Array
from sidefill.exports.frames import ColumnEdit

type SkipReason = Literal["formula", "merged", "unsupported_value"]


class Editor(ABC):
    """Rows and columns are the `first_rows` and `source_columns` of `SourceCells`."""

    @abstractmethod
    def read_cells(self, rows: Array, column: int) -> list[Any]:
        """Return the stored values. None means that the cell's label is its value."""

    @abstractmethod
    def write_cells(self, edit: ColumnEdit, example_rows: Array) -> list[SkipReason]:
        """Return a reason for each cell that is not written.

        `edit.rows` is ascending, and `example_rows` are those of the column's observed cells.
        """

    @abstractmethod
    def serialize_file(self) -> bytes: ...

    def contains_formulas(self) -> bool:
        return False

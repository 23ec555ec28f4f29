"""Crop a table, split off its header and its ids, and drop what the schema excludes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.reporting import Suggestion, create_error
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import ID_SEPARATOR, create_default_ids, quote_list, quote_text
from sidefill.ingest.text.labels import find_labels, normalize_case
from sidefill.schemas.reading import IdKey


def select_lines(grid: RawTable, schema: ReadSchema) -> RawTable:
    """Apply `skip_rows` and `drop_lines`, and drop the empty records at both ends."""
    lines = grid.line_numbers
    is_kept = lines > (schema.skip_rows or 0)
    if schema.drop_lines:
        is_kept &= ~np.isin(lines, schema.drop_lines)
    if not len(filled := np.flatnonzero(is_kept & grid.mask_filled_rows())):
        raise create_error("empty_table", "the file is empty.")
    span = slice(filled[0], filled[-1] + 1)
    grid = grid.take_rows(span)
    return grid if is_kept[span].all() else grid.take_rows(is_kept[span])


def crop_grid(table: RawTable, schema: ReadSchema) -> RawTable:
    """Return the rectangle of a text file or a sheet that holds the table."""
    if not table.source.is_grid:
        return table
    grid = select_lines(table, schema)
    has_full_row = grid.cells[-1].all() or grid.cells[0].all()
    used_columns = (
        np.flatnonzero(grid.cells.any(axis=0)) if not has_full_row else np.arange(grid.shape[1])
    )
    left, width = int(used_columns[0]), int(used_columns[-1]) + 1
    if not (is_kept := grid.mask_filled_rows() | (grid.field_counts >= width)).all():
        grid = grid.take_rows(is_kept)
    counts, cells = grid.field_counts, grid.cells[:, :width]
    is_triangle = schema.name != "y" and 3 < len(counts) <= counts[0] + 1
    if is_triangle and np.array_equal(counts[1:], np.arange(2, len(counts) + 1)):
        counts = np.where(np.arange(len(counts)), width, counts)
    has_row_names = len(counts) > 1 and counts[0] == width - 1 and np.median(counts[1:]) >= width
    if has_row_names:
        _check_decimal_commas(grid, schema)
        cells, counts, left = cells.copy(), np.hstack([width, counts[1:]]), 0
        cells[0] = np.roll(cells[0], 1)
    if (counts < width).any():
        is_ragged = (counts < min(width, counts[0])) | cells[:, counts[0] :].any(axis=1)
        row, lines = is_ragged.argmax(), grid.line_numbers
        raise create_error(
            "ragged_line",
            f"line {lines[row]} has {counts[row]} fields, but line {lines[0]} has {counts[0]}. "
            "Give every line the same number, and quote a field that holds the delimiter.",
            schema.suggest_extension("Is it outside the table?", "drop_lines", [int(lines[row])]),
        )
    source = replace(grid.source, left_margin=left, has_row_names=bool(has_row_names))
    return replace(
        grid, cells=cells[:, left:], column_positions=np.arange(width - left), source=source
    )


def _check_decimal_commas(grid: RawTable, schema: ReadSchema) -> None:
    """One column of 1,5 and 2,5 under one header looks like R's row names and one column."""
    body = grid.take_rows(slice(1, 100))
    if schema.delimiter != "," or body.cells[:, 2:].any() or body.shape[1] < 2:
        return
    first, second = body.get_column_labels(0), body.get_column_labels(1)
    are_digits = all(text.lstrip("-<>≤≥= ").isdigit() for text in [*first, *filter(None, second)])
    if are_digits and first != create_default_ids(len(first) + 1)[1:]:
        raise create_error(
            "ambiguous_number",
            "the commas could be decimal marks, or separate ids from values. If they are ids, "
            "name their column in the header.",
            Suggestion("Are they decimal marks?", "delimiter", ";"),
        )


def count_header_rows(table: RawTable, schema: ReadSchema) -> int:
    return (schema.header_rows or 1) if schema.header and table.source.is_grid else 0


def apply_header(table: RawTable, schema: ReadSchema) -> RawTable:
    """Orient a cropped table, and move its header rows into `headers`."""
    table = table.transpose() if schema.is_transposed else table
    if not (count := count_header_rows(table, schema)):
        return table
    if table.shape[0] <= count:
        raise create_error("empty_table", "there is a header, but no row under it.")
    headers = join_header_rows([table.get_row_labels(row) for row in range(count)])
    return _drop_blank_columns(table.take_rows(slice(count, None)).set_headers(headers))


def join_header_rows(rows: list[list[str]]) -> list[str]:
    """A name above the last row extends to the right until the next, as in merged cells."""
    names, current = [], [""] * len(rows)
    for index, column in enumerate(zip(*rows, strict=True)):
        previous = [*current[:-1], ""] if index > 1 else [""] * len(rows)
        current = [name or inherited for name, inherited in zip(column, previous, strict=True)]
        names.append(ID_SEPARATOR.join(filter(None, current)) if any(column) else "")
    return names


def _drop_blank_columns(table: RawTable) -> RawTable:
    unnamed = (column for column, name in enumerate(table.names) if not name)
    return table.drop_columns(column for column in unnamed if not table.cells[:, column].any())


def apply_drops(table: RawTable, schema: ReadSchema, is_long: bool = False) -> RawTable:
    """Drop columns, and rows by index. In a long table, a name may be a column id instead."""
    if rows := [key for key in schema.list_dropped("rows") if isinstance(key, int)]:
        table = table.take_rows(~np.isin(np.arange(table.shape[0]), rows))
    keys = schema.list_dropped("columns")
    keys = [
        key for key in keys if not is_long or isinstance(key, int) or key in table.header_indices
    ]
    return require_cells(table.drop_columns(find_columns(table, keys, "drop_columns")))


def require_cells(table: RawTable) -> RawTable:
    if 0 in table.shape:
        raise create_error("empty_table", "nothing is left of the table.")
    return table


def apply_ids(table: RawTable, schema: ReadSchema) -> RawTable:
    """Set the ids of any table except a long Y, and drop rows by id."""
    schema.limits.check_shape(schema.name, *table.shape)
    ids = (table.ids or create_default_ids(table.shape[0])) if schema.ids == "index" else None
    if schema.ids is True:
        key = int(table.column_positions[0]) if schema.id_column is None else schema.id_column
        columns, table = find_id_columns(table, key, "id_column"), table.drop_empty_rows()
        ids = table.get_column_labels(columns[0])
        for column in columns[1:]:
            pairs = zip(ids, table.get_column_labels(column), strict=True)
            ids = [ID_SEPARATOR.join(pair) if all(pair) else "" for pair in pairs]
        table = table.drop_columns(
            set(columns) - {*map(table.find_column, schema.keep_columns or [])}
        )
    table = replace(table, ids=ids)
    is_dropped = mask_dropped_ids(ids or create_default_ids(table.shape[0]), schema, "rows")
    if ids and schema.names_row in ids:
        is_dropped[row := ids.index(schema.names_row)] = True
        table = _drop_blank_columns(table.set_headers(table.get_row_labels(row)))
    table = table.take_rows(~is_dropped) if is_dropped.any() else table
    if not table.shape[0]:
        require_cells(table)
    if schema.ids is True and table.ids and "" in table.ids:
        row = table.ids.index("")
        raise create_error("missing_id", f"row {row + 1} has values but no id. Give it one.")
    return table


def mask_dropped_ids(
    ids: Sequence[str], schema: ReadSchema, axis_name: str, other_names: Sequence[str] = ()
) -> Array:
    """Mask the ids that `drop_rows` or `drop_columns` names. `other_names` may be named too."""
    is_dropped = np.zeros(len(ids), bool)
    names = [key for key in schema.list_dropped(axis_name) if isinstance(key, str)]
    if names := [name for name in names if name not in other_names]:
        indices = find_labels(names, ids, normalize_case)
        if -1 in indices:
            name = quote_text(names[indices.index(-1)])
            message = f"drop_{axis_name} names {name}, but the ids are {quote_list(ids)}."
            raise create_error("unknown_name", message)
        is_dropped[:] = np.isin(np.array(ids, object), [ids[index] for index in indices])
    return is_dropped


def find_columns(table: RawTable, keys: Sequence[str | int], option: str) -> list[int]:
    """Find each column by its header, its position, or its header in another case."""
    columns = []
    for key in keys:
        if (column := table.find_column(key)) is None:
            [column] = find_labels([str(key)], table.names, normalize_case)
        if column < 0:
            numbered = f"numbered from 0 to {table.column_positions.max(initial=0)}"
            known = quote_list(table.headers) if table.headers else numbered
            message = f"{option} names {quote_text(key)}, but the columns are {known}."
            raise create_error("unknown_name", message)
        columns.append(column)
    return columns


def find_id_columns(table: RawTable, key: IdKey, option: str) -> list[int]:
    """An id of several columns is a list, or `a+b`."""
    if isinstance(key, str) and table.find_column(key) is None:
        return find_columns(table, [part.strip() for part in key.split("+")], option)
    return find_columns(table, key if isinstance(key, list) else [key], option)

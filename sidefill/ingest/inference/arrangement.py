"""Infer from their ids which of three tables is Y, which X and which Z."""

from collections.abc import Iterable, Mapping
from itertools import islice

from sidefill.ingest.inference.side_tables import list_edge_labels
from sidefill.ingest.reporting import create_error
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.labels import normalize_id

_MAX_ID_COLUMNS, _MAX_KEYS = 8, 5000


def check_arrangement(tables: Mapping[str, object]) -> None:
    """Raise `misplaced_tables` if the table given as x or z holds the ids of both others."""
    grids = {name: table for name, table in tables.items() if isinstance(table, RawTable)}
    if len(grids) < 3:
        return
    arrangements = [*filter(None, (_match_side_tables(name, grids) for name in grids))]
    if len(arrangements) != 1 or (arrangement := arrangements[0])["y"] == "y":
        return
    error = create_error(
        "misplaced_tables",
        f"the table given as {arrangement['y']} holds the ids of both others, so it is Y. The one "
        f"given as {arrangement['x']} is X, and the one given as {arrangement['z']} is Z.",
    )
    error.arrangement = arrangement
    raise error


def _match_side_tables(y_name: str, tables: Mapping[str, RawTable]) -> dict[str, str] | None:
    """Y's ids are in its first columns or its header. X matches the earlier of those."""
    y = tables[y_name]
    left, top = list_edge_labels(y)
    columns = map(y.get_column_labels, range(min(y.shape[1], _MAX_ID_COLUMNS)))
    y_keys = [_collect_keys(labels) for labels in (left, *columns, top)]
    names_by_index = {}
    for name in tables.keys() - {y_name}:
        edges = [_collect_keys(labels) for labels in list_edge_labels(tables[name])]
        for index, keys in enumerate(y_keys):
            if any(2 * len(edge & keys) > max(len(edge), 2) for edge in edges):
                names_by_index[index] = name
                break
    if len(names_by_index) < 2:
        return None
    x_name, z_name = (names_by_index[index] for index in sorted(names_by_index))
    return {"y": y_name, "x": x_name, "z": z_name}


def _collect_keys(labels: Iterable[str]) -> set[str]:
    return set(map(normalize_id, islice(dict.fromkeys(labels), _MAX_KEYS)))

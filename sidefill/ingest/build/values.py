"""Encode Y's value cells: numbers, censored values, dates, yes and no, and levels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sidefill.core.arrays import Array, iterate_groups
from sidefill.errors import InputError
from sidefill.ingest.build import cells
from sidefill.ingest.build.records import Records
from sidefill.ingest.dataset import Description
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.labels import get_natural_sort_key, normalize_case, normalize_level
from sidefill.ingest.text.tokens import BINARY_INITIALS, BINARY_LEVELS, Kind, parse_token

type LevelsById = dict[str, list[str]]


@dataclass(frozen=True)
class EncodedValues:
    values: Array  # (n, v) with a level as its index, and NaN where missing
    relations: Array  # (n, v)
    levels: LevelsById = field(default_factory=dict)
    categories: LevelsById = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


def encode_values(
    records: Records, schema: ReadSchema, base: Description | None = None
) -> EncodedValues:
    """With `base`, its levels are used, and an unordered column's new levels follow them."""
    table, ids = records.values, records.entities[1].ids
    column_codes = np.broadcast_to(records.column_codes, table.shape)
    values = cells.parse_numbers(table, schema, allow_censored=True)
    relations = table.pool.tokens.relations
    encoded = EncodedValues(
        values, relations[table.cells] if relations.any() else np.zeros(table.shape, np.int8)
    )
    if base:
        categories, scales, shared_scale = base.categories, base.levels, None
    else:
        categories = {ids[column]: [] for column in find_category_columns(records, schema)}
        scales, shared_scale = _list_scales(records, schema, categories)
    needs_encoding = np.array([id_ in scales or id_ in categories for id_ in ids]) | bool(
        shared_scale
    )
    needs_encoding[column_codes[cells.mask_unparsed(table, values)]] = True
    has_initials = needs_encoding.any() and all(
        len(table.pool.find_texts([key], True)) for key in BINARY_INITIALS
    )
    binary_codes = BINARY_LEVELS | (BINARY_INITIALS if has_initials or base else {})
    coded_ids: dict[tuple[str, ...], list[str]] = defaultdict(list)
    coded_rows, coded_columns = (
        np.nonzero(needs_encoding[column_codes]) if needs_encoding.any() else ([], [])
    )
    for code, members in iterate_groups(column_codes[coded_rows, coded_columns]):
        indices, name = (coded_rows[members], coded_columns[members]), ids[code]
        column = _ValueColumn(records, schema, indices, name, values[indices])
        if name in categories:
            encoded.categories[name], values[indices] = column.encode_categories(categories[name])
        elif scale := scales.get(name) or column.choose_scale(shared_scale):
            values[indices] = column.encode_scale(_index_levels(scale, schema), scale)
            encoded.levels[name] = [level.strip() for level in scale]
            coded_ids[tuple(scale)].append(name)
        elif not column.is_unparsed.any():
            continue
        elif column.has_only_dates:
            values[indices] = cells.require_dates(column.table, 0, schema)
            coded_ids[("dates",)].append(name)
        else:
            values[indices] = column.encode_scale(binary_codes, None)
            coded_ids[()].append(name)
        encoded.relations[indices] = 0  # A level may be written like a censored value.
    if shared_scale and tuple(shared_scale) not in coded_ids:
        message = f"no column holds the levels {quote_list(shared_scale)}. Correct or omit them."
        raise create_error("unknown_name", message)
    _report_codings(coded_ids)
    numeric_table = table
    if encoded.levels or encoded.categories:
        is_numeric = ~np.isin(ids, [*encoded.levels, *encoded.categories])
        numeric_table = replace(table, cells=table.cells * is_numeric[column_codes])
    known_units = base.units | dict.fromkeys(base.percentages, "%") if base else None
    return replace(encoded, units=cells.find_units(numeric_table, column_codes, ids, known_units))


def find_category_columns(records: Records, schema: ReadSchema) -> list[int]:
    """Return the value columns of a wide table that `categories` names."""
    names, table = set(schema.categories or []), records.values
    if records.is_long or not names:
        return []
    keys = (str(table.get_key(column)) for column in range(table.shape[1]))
    return [column for column, key in enumerate(keys) if key in names]


def _list_scales(
    records: Records, schema: ReadSchema, categories: LevelsById
) -> tuple[LevelsById, list[str] | None]:
    """Return the ordered levels by column id, and those that any column may use."""
    table, columns = records.values, records.entities[1]
    shared = schema.levels if isinstance(schema.levels, list) else None
    named = schema.levels if isinstance(schema.levels, dict) else {}
    named_by_key = {normalize_case(name): scale for name, scale in named.items()}
    if not (named or table.source.level_orders):
        return {}, shared
    traits = list(columns.parts.values())[-1] if columns.parts else columns.ids
    known = set(map(normalize_case, [*columns.ids, *traits]))
    if unknown := [name for name in named if normalize_case(name) not in known]:
        message = (
            f"levels names {quote_list(unknown)}, but the columns are {quote_list(columns.ids)}."
        )
        raise create_error("unknown_name", message)
    scales = {}
    for index, (id_, trait) in enumerate(zip(columns.ids, traits, strict=True)):
        scale = named.get(id_) or named_by_key.get(normalize_case(id_))
        scale = scale or named_by_key.get(normalize_case(trait))
        if scale and id_ in categories:
            message = f"{quote_text(id_)} is in both levels and categories. Keep it in one."
            raise create_error("conflicting_options", message)
        declared = table.source.level_orders.get(table.names[index % table.shape[1]])
        if (
            declared
            and shared
            and {*map(normalize_level, declared)} <= {*map(normalize_level, shared)}
        ):
            declared = shared
        if (scale := scale or declared) and id_ not in categories:
            scales[id_] = scale
    return scales, shared


def _index_levels(levels: Sequence[str], schema: ReadSchema) -> dict[str, int]:
    codes: dict[str, int] = {}
    missing = set(map(normalize_level, schema.missing or []))
    for level in levels:
        key = normalize_level(level)
        if parse_token(key).kind <= Kind.MISSING or key in missing or key in codes:
            cause = "twice, ignoring case" if key in codes else "which means missing"
            raise create_error("conflicting_options", f"levels holds {quote_text(level)}, {cause}.")
        codes[key] = len(codes)
    return codes


class _ValueColumn:
    """The cells of one of Y's columns, which a long table spreads over many records."""

    def __init__(
        self,
        records: Records,
        schema: ReadSchema,
        indices: tuple[Array, Array],
        name: str,
        numbers: Array,
    ) -> None:
        self.records, self.schema, self.indices, self.name = records, schema, indices, name
        table = records.values
        column = RawTable.from_cells(table.pool, table.cells[indices][:, None])
        self.table = column.set_headers([name])
        self.is_present = self.table.kinds[:, 0] > Kind.MISSING
        self.is_unparsed = self.is_present & np.isnan(numbers)

    @property
    def has_only_dates(self) -> bool:
        return bool((self.table.kinds[self.is_present] == Kind.DATE).all())

    def encode_categories(self, known: list[str]) -> tuple[list[str], Array]:
        factor = cells.merge_spellings(
            cells.read_factor(self.table, 0, self.schema), self.name, self.schema
        )
        factor = factor.sort_levels(lambda levels: sorted(levels, key=get_natural_sort_key))
        if not (known or factor.levels):
            message = f"categories names {quote_text(self.name)}, which is empty."
            raise create_error("empty_table", message)
        return cells.extend_levels(known, factor)

    def choose_scale(self, shared: list[str] | None) -> list[str] | None:
        """Return `shared` if this column uses it. Levels such as 0, 1, 2+ may lack any text."""
        if not shared or not self.is_present.any():
            return None
        codes = _index_levels(shared, self.schema)
        keys = {*map(normalize_level, self.table.take_rows(self.is_present).get_factor(0).levels)}
        if not self.is_unparsed.any():
            return shared if keys <= codes.keys() else None
        is_binary = len(keys & BINARY_LEVELS.keys()) > len(keys & codes.keys())
        return shared if keys & codes.keys() and not is_binary else None

    def encode_scale(self, codes: Mapping[str, int], levels: list[str] | None) -> Array:
        """`levels` is None for yes and no."""
        factor = self.table.get_factor(0)
        values = np.array([codes.get(normalize_level(label), -1) for label in factor.levels], float)
        values = np.where(self.is_present, values[factor.codes], np.nan)
        if not (is_invalid := values < 0).any():
            return values
        if (is_unknown_text := is_invalid & self.is_unparsed).any():
            expected = f"one of the levels {quote_list(levels)}" if levels else "yes or no"
            expected = expected if levels or (values >= 0).any() else "a number"
            raise self._create_text_error(is_unknown_text, expected)
        is_rarer = min(is_invalid, self.is_unparsed | (not self.is_unparsed.any()), key=np.sum)
        raise self._create_error(
            is_rarer,
            "like the rest: the column mixes levels and numbers",
            Suggestion("Do they all have an order?", "levels"),
        )

    def _create_text_error(self, is_invalid: Array, expected: str) -> InputError:
        """The suggestions are for the first invalid cell."""
        index = int(is_invalid.argmax())
        [label] = self.table.take_rows(slice(index, index + 1)).get_row_labels(0)
        schema = self.schema
        token, key = parse_token(label), self.records.values.get_key(self.indices[1][index])
        suggestions = [schema.suggest_extension("Does it mean missing?", "missing", [label])]
        if token.unit == "%":
            suggestions = [Suggestion("Is it the number before the sign?", "percent", True)]
        elif token.kind == Kind.CENSORED:
            is_invalid = is_invalid & (self.table.kinds[:, 0] == Kind.CENSORED)
            expected = "a limit like <0.01, with the table's decimal mark"
        else:
            suggestions.append(Suggestion("Is it one of several ordered levels?", "levels"))
            if not self.records.is_long:
                extend = schema.suggest_extension
                suggestions.append(extend("Is its column a category?", "categories", [str(key)]))
                if self.records.values.shape[1] > 1 and key not in (schema.keep_columns or []):
                    suggestions.append(extend("Is its column not data?", "drop_columns", [key]))
        return self._create_error(is_invalid, expected, *suggestions)

    def _create_error(
        self, is_invalid: Array, expected: str, *suggestions: Suggestion
    ) -> InputError:
        rows, columns = (axis[is_invalid] for axis in self.indices)
        table = self.records.values
        name = self.name if self.records.is_long and table.ids else ""
        return table.create_cell_error(rows, columns, expected, *suggestions, name=name)


def _report_codings(coded_ids: Mapping[tuple[str, ...], list[str]]) -> None:
    for levels, ids in coded_ids.items():
        coding = ", ".join(f"{quote_text(level)} is {code}" for code, level in enumerate(levels))
        if levels == ("dates",):
            coding = "dates are days since 1970"
        coding = coding or "yes or present is 1, and no or absent is 0"
        report_issue("value_coding", f"in {quote_list(ids)}, {coding}.")

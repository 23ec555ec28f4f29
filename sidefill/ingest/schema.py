"""The frozen reading options of one table, which inference completes and the builders follow."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Self

from sidefill.ingest.limits import Limits
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.schemas.reading import TOP_LEVEL_OPTIONS, ReadOptions, Role, TableOptions

# At the top level these apply to Y only, since they name its rows or columns.
_POSITIONAL_OPTIONS = frozenset(
    {"drop_lines", "drop_rows", "drop_columns", "keep_rows", "keep_columns"}
    | {"header_rows", "id_column", "names_row"}
)
# Passed explicitly, since pydantic would deep-copy these defaults for every schema.
_EMPTY_TABLE_OPTIONS = dict.fromkeys("yxz", TableOptions())


class ReadSchema(ReadOptions):
    """One table's own options, merged with those at the top level. None means not yet inferred."""

    name: str
    explicit: ReadOptions
    """The same options as the user set them."""
    limits: Limits
    is_stored: bool = False
    """The options are a data set's `reading`, so an unset one means that it did not apply."""

    def update(self, **options: Any) -> Self:
        return self.model_copy(update=options)

    def set_default(self, **options: Any) -> Self:
        unset = {name: value for name, value in options.items() if getattr(self, name) is None}
        return self.update(**unset)

    def extend(self, option: str, values: Iterable[Any]) -> Self:
        """Add `values` to an option that is a list."""
        return self.update(**{option: [*dict.fromkeys([*(getattr(self, option) or []), *values])]})

    def suggest_extension(self, question: str, option: str, values: Iterable[Any]) -> Suggestion:
        return Suggestion(question, option, getattr(self.extend(option, values), option))

    def drop_with_note(
        self, axis_name: str, keys: Sequence[str | int], code: str, message: str
    ) -> Self:
        """Drop rows or columns, with a note that suggests the option that keeps them."""
        suggestion = self.suggest_extension("Is it data?", f"keep_{axis_name}", keys)
        report_issue(code, message, suggestion)
        return self.extend(f"drop_{axis_name}", keys)

    def list_dropped(self, axis_name: str) -> list[str | int]:
        """Return `drop_rows` or `drop_columns` without the entries that are kept."""
        kept = getattr(self, f"keep_{axis_name}") or []
        return [key for key in getattr(self, f"drop_{axis_name}") or [] if key not in kept]

    def list_headers(self, *roles: str) -> list[str]:
        """A treatment is listed under the role that it has in `layout_roles`."""
        return [name for name, role in self.layout_roles.items() if role in roles]

    @property
    def layout_roles(self) -> dict[str, Role]:
        return resolve_treatments(self.roles or {}, self.y_layout, self.categories or [])

    @property
    def treatments(self) -> list[str]:
        return [name for name, role in (self.roles or {}).items() if role == "treatment"]

    @property
    def should_merge_labels(self) -> bool:
        is_exact = self.is_stored or (self.name == "y" and self.match == "exact")
        return not is_exact if self.merge_labels is None else self.merge_labels

    @property
    def is_transposed(self) -> bool:
        return getattr(self, f"{self.name}_layout", None) == "columns"

    @property
    def is_long(self) -> bool:
        return self.y_layout == "long"


def resolve_treatments(
    roles: Mapping[str, Role], y_layout: str | None, categories: Collection[str]
) -> dict[str, Role]:
    """Replace the role `treatment` with `covariate`, `row` or `column`.

    Inference lists those that are constant within the rows in `categories`, so that added records
    are laid out alike. Of the others, the first is the row id if no column has that role.
    """
    resolved = dict(roles)
    for name in (name for name, role in roles.items() if role == "treatment"):
        if y_layout == "wide" or name in categories:
            resolved[name] = "covariate"
        else:
            resolved[name] = "column" if "row" in resolved.values() else "row"
    return resolved


def create_schema(
    name: str, options: ReadOptions | None = None, limits: Limits | None = None
) -> ReadSchema:
    options = options or ReadOptions()
    fields = {
        option: value
        for option, value in options
        if option not in ("y", "x", "z") and (name == "y" or option not in _POSITIONAL_OPTIONS)
    }
    own_options = getattr(options, name, TableOptions())
    fields |= {option: value for option, value in own_options if value is not None}
    fields |= _EMPTY_TABLE_OPTIONS
    explicit = ReadOptions.model_construct(**fields)
    schema = ReadSchema.model_construct(
        **fields, name=name, explicit=explicit, limits=limits or Limits()
    )
    return schema.update(is_stored=_is_stored_reading(options))


def _is_stored_reading(options: ReadOptions) -> bool:
    """A stored one has Y's layout and codes, and the number format of each table with text."""
    has_format = any(
        None not in (table.decimal, table.missing, table.percent)
        for table in (options.y, options.x, options.z)
    )
    is_complete = has_format or options.y.ids == "index"
    return is_complete and None not in (options.y_layout, options.y.missing)


def load_schema(reading: Mapping[str, Any] | None, limits: Limits | None = None) -> ReadSchema:
    """Return Y's schema from a data set's stored `reading`."""
    return create_schema("y", ReadOptions.parse_input(reading or {}), limits)


def dump_schemas(schemas: Mapping[str, ReadSchema]) -> dict[str, Any]:
    """Return the reading options that reproduce the schemas, which are keyed by table name."""
    options = {option: getattr(schemas["y"], option) for option in TOP_LEVEL_OPTIONS}
    for name in schemas.keys() - {"y"}:
        options[f"{name}_layout"] = getattr(schemas[name], f"{name}_layout")
    options = {option: value for option, value in options.items() if value is not None}
    return options | {
        name: schema.model_dump(include=set(TableOptions.model_fields), exclude_none=True)
        for name, schema in schemas.items()
    }

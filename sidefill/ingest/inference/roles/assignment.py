"""The roles of a table's columns, while inference assigns them."""

from collections import defaultdict
from collections.abc import Collection
from functools import cached_property

from sidefill.core.arrays import Array
from sidefill.ingest.inference.column_sets import Assignment, combine_columns, select_role
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.text.labels import get_natural_sort_key
from sidefill.schemas.reading import Role

# The reasons for ignoring a column. Each completes "left out,".
OTHER_MEASUREMENT, OTHER_LABEL = "as measurements other than the values", "as labels with no role"
DISPERSION, TIMESTAMP = "as standard errors or deviations", "as timestamps"
SUBSAMPLE, COMMENT = "as numbers of the subsamples within a plot", "as remarks"
CONSTANT, REDUNDANT = "for having one value or none", "for repeating what other columns say"
NUMBERING = "as numbers or names of plots or records"


_ROLE_ORDER = (
    "row",
    "column",
    "value",
    "weight",
    "exposure",
    "group",
    "position",
    "covariate",
    "ignore",
)


class RoleAssignment:
    """Starts from the `explicit` roles, and those that were `inferred` from the table's layout.

    In `roles`, each of the `treatments` is a row, a column or a covariate.
    """

    def __init__(
        self, columns: list[ColumnProfile], explicit: Assignment, inferred: Assignment
    ) -> None:
        self.columns = sorted(columns, key=lambda column: get_natural_sort_key(column.name))
        self.explicit, self.initial = explicit, inferred | explicit
        self.has_initial_values = "value" in self.initial.values()
        self.treatments = select_role(self.initial, "treatment")
        self.roles: Assignment = self.initial | dict.fromkeys(self.treatments, "column")
        self.uncertain: list[ColumnProfile] = []
        self.ignored: dict[str, list[ColumnProfile]] = defaultdict(list)

    def select(self, *roles: str) -> list[ColumnProfile]:
        return select_role(self.roles, *roles)

    def list_free(self) -> list[ColumnProfile]:
        return [column for column in self.columns if column not in self.roles]

    def combine_roles(self, *roles: str) -> Array:
        return combine_columns(self.select(*roles), self.columns[0].record_count)

    def assign_role(self, columns: list[ColumnProfile], role: Role) -> None:
        self.roles |= dict.fromkeys(columns, role)
        for ignored in self.ignored.values():
            ignored[:] = [column for column in ignored if self.roles[column] == "ignore"]

    def dump_roles(self) -> dict[str, Role]:
        return dump_roles(self.roles, self.treatments)

    def ignore_column(self, column: ColumnProfile, reason: str) -> None:
        self.roles[column] = "ignore"
        self.ignored[reason].append(column)

    @property
    def row(self) -> ColumnProfile:
        """The first part of the row id."""
        return self.select("row")[0]

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """Each record's row and column. Valid once the ids are assigned."""
        return self.combine_roles("row"), self.combine_roles("column")

    @cached_property
    def trial_parts(self) -> list[ColumnProfile]:
        """Groups are nested in these parts of the column id, and shared across the treatments."""
        parts = self.select("column")
        return [c for c in parts if c not in self.treatments and c.meaning != "treatment"]

    @cached_property
    def trials(self) -> Array:
        return combine_columns(self.trial_parts, self.columns[0].record_count)


def dump_roles(roles: Assignment, treatments: Collection[ColumnProfile]) -> dict[str, Role]:
    """Return the reading option `roles`."""
    ordered = sorted(roles, key=lambda column: _ROLE_ORDER.index(roles[column]))
    return {str(c.key): "treatment" if c in treatments else roles[c] for c in ordered}

"""The families, by name. An entry is a value of the `family` option and a candidate of `auto`."""

from sidefill.core.families.binary import Binary
from sidefill.core.families.count import Count
from sidefill.core.families.gaussian import Gaussian
from sidefill.core.families.interface import Family
from sidefill.core.families.ordinal import Ordinal
from sidefill.core.families.positive import Positive

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Positive, Binary, Ordinal, Count)
}

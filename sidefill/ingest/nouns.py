"""The nouns that the user's headers give for the rows, the columns and the values."""

import re
from collections import Counter
from typing import NamedTuple

from sidefill.ingest.dataset import AXIS_NAMES, Description, IdPart, Labels, get_table_name
from sidefill.ingest.text.headers import get_meaning, split_camel_case

_MAX_NOUN_LENGTH = 30
_ID_SUFFIXES = {"id", "ids", "name", "names", "code", "no", "nr", "num", "number", "dbid"}
_GENERIC_HEADER = re.compile(
    r"|index|key|label|rows?|rownames|col|columns?|unnamed|values?|.\d*|\d+"
)
_ABBREVIATIONS = {
    "gen": "genotype", "geno": "genotype", "var": "variety", "cv": "cultivar", "loc": "location",
    "env": "environment", "trt": "treatment", "subj": "subject", "usubjid": "subject",
    "sp": "species", "spp": "species", "yr": "year", "taxa": "taxon", "people": "person",
}  # fmt: skip
_IRREGULAR_PLURALS = {
    "taxon": "taxa", "person": "people", "mouse": "mice", "child": "children", "locus": "loci",
    "genus": "genera", "analysis": "analyses", "virus": "viruses", "sorte": "sorten",
    "genotyp": "genotypen", "ort": "orte", "standort": "standorte", "umwelt": "umwelten",
    "jahr": "jahre", "variedad": "variedades", "localidad": "localidades", "año": "años",
    "variété": "variétés", "lieu": "lieux", "année": "années",
}  # fmt: skip
_NOUNS_BY_KIND = {
    "candidate": "variety|genotype|cultivar|line|hybrid|clone|accession|entry|germplasm|"
    "designation|sorte|variedad|variété|compound|drug|molecule|ligand",
    "rater": "user|viewer|customer|reader|rater|listener|reviewer|judge",
    "item": "item|movie|film|product|book|song|lecturer",
    "individual": "patient|subject|participant|respondent|person|child|animal|mouse|sample",
    "feature": "species|taxon|otu|asv|gene|protein|metabolite",
    "setting": "site|location|environment|trial|plot|station|target|assay|cell line",
}
_KINDS = {noun: kind for kind, nouns in _NOUNS_BY_KIND.items() for noun in nouns.split("|")}
_YIELD_HEADER = re.compile(r"(?i)yi?e?ld|^gy(?![a-z])")
_FRACTION_HEADER = re.compile(
    r"%|(?<![a-z])(pct|perc|percent\w*|prop|proportions?|shares?|frac|fractions?|prob|probability)"
    r"(?![a-z])"
)


class Noun(NamedTuple):
    singular: str
    plural: str

    @classmethod
    def from_header(cls, header: str) -> Noun | None:
        """`SiteID` and `site_name` both give site and sites, and `id` gives None."""
        text = re.sub(r"[(\[].*", " ", split_camel_case(header[: 2 * _MAX_NOUN_LENGTH]))
        tokens = re.findall(r"[^\W_]+", text.lower())
        while tokens and (tokens[-1] in _ID_SUFFIXES or tokens[-1].isdigit()):
            tokens.pop()
        name = " ".join(_ABBREVIATIONS.get(token, token) for token in tokens)
        if _GENERIC_HEADER.fullmatch(name) or len(name) > _MAX_NOUN_LENGTH:
            return None
        forms = name, re.sub("ies$", "y", name), name.removesuffix("s")
        name = next((form for form in forms if cls(form, "").kind), name)
        return cls(name, _pluralize_noun(name))

    @classmethod
    def from_any_header(cls, header: str) -> Noun:
        return cls.from_header(header) or cls(header, header)

    @classmethod
    def from_part(cls, part: IdPart) -> Noun:
        """A treatment's name, such as nitrogen, often has no plural."""
        if part.kind == "treatment":
            return cls(part.name, f"{part.name} levels")
        return cls("trait", "traits") if part.kind == "trait" else cls.from_any_header(part.name)

    @property
    def kind(self) -> str | None:
        return _KINDS.get(self.singular) or _KINDS.get(self.singular.rpartition(" ")[2])

    def format_count(self, count: int) -> str:
        return f"{count:,} {self.singular if count == 1 else self.plural}"

    def format_id(self, id_: str) -> str:
        """Return `site 7`, but `site07` unchanged."""
        is_named = "/" in self.singular or id_.lower().startswith(self.singular)
        return id_ if is_named else f"{self.singular} {id_}"

    def format_leading_id(self, id_: str) -> str:
        return id_ if (text := self.format_id(id_)) == id_ else capitalize_phrase(text)


class Names(NamedTuple):
    row: Noun
    column: Noun
    value: str | None  # the main trait, or else the one header of the values

    @classmethod
    def from_description(cls, description: Description) -> Names:
        headers = _list_role_headers(description, "value")
        is_single = len(headers) == 1 and (description.reading or {}).get("y_layout") != "wide"
        value = headers[0] if is_single and Noun.from_header(headers[0]) else None
        row, column = (_get_axis_noun(description, axis) for axis in (0, 1))
        return cls(row, column, get_main_trait(description.columns) or value)

    @property
    def sides(self) -> tuple[Noun, Noun]:
        return self.row, self.column


def capitalize_phrase(text: str) -> str:
    """Leave a name such as `pH` or `line01` unchanged."""
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first.isalpha() and first.islower() else text


def get_main_trait(labels: Labels) -> str | None:
    """Return yield if there is such a trait, and otherwise the one with the most columns."""
    if (part := labels.find_part("trait")) is None or len(part.levels) < 2:
        return None
    most_frequent = max(range(len(part.levels)), key=Counter(part.codes).__getitem__)
    return min(filter(is_yield, part.levels), key=len, default=part.levels[most_frequent])


def is_yield(name: str) -> bool:
    return bool(_YIELD_HEADER.search(name))


def list_fraction_columns(description: Description) -> list[bool]:
    """Mask the columns that are percentages or proportions, by their names or percent signs."""
    reading, percentages = description.reading or {}, set(description.percentages)
    headers = _list_role_headers(description, "value") or (reading.get("y_columns") or [])[-1:]
    are_all = len(headers) == 1 and _is_fraction_header(str(headers[0]))
    return [
        are_all or id_ in percentages or _is_fraction_header(id_) for id_ in description.columns.ids
    ]


def _is_fraction_header(name: str) -> bool:
    return bool(_FRACTION_HEADER.search(split_camel_case(name).lower()))


def list_id_headers(description: Description, axis: int) -> list[str]:
    """Return the headers of an axis's ids in Y's file, or else in its covariate table."""
    reading = description.reading or {}
    candidates = [_list_role_headers(description, AXIS_NAMES[axis])]
    for table in [*["y"] * (axis == 0), get_table_name(axis, reading.get("swap_sides"))]:
        key = reading.get(table, {}).get("id_column", [])
        candidates.append(list(map(str, key if isinstance(key, list) else [key])))
    candidates.append([description.sides[axis].title])
    return next((names for names in candidates if names and all(map(Noun.from_header, names))), [])


def _list_role_headers(description: Description, role: str) -> list[str]:
    roles = description.layout_roles
    return [name for name in roles if roles[name] == role and "*" not in name]


def _get_axis_noun(description: Description, axis: int) -> Noun:
    labels, headers = description.sides[axis], list_id_headers(description, axis)
    headers = [header for header in headers if get_meaning(header) != "trait"] or headers
    treatments = {
        part.name: Noun.from_part(part) for part in labels.parts if part.kind == "treatment"
    }
    candidates = (treatments.get(header) or Noun.from_header(header) for header in headers)
    if nouns := list(filter(None, candidates)):
        joined = "/".join(part.name for part in labels.parts)
        singular = joined if len(labels.parts) > 1 else nouns[0].singular
        return Noun(singular, " and ".join(noun.plural for noun in nouns))
    sample = labels.ids[:: max(len(labels.ids) // 50, 1)]
    stems = {re.sub(r"[\W_]*\d+$", "", id_[: 2 * _MAX_NOUN_LENGTH]) for id_ in sample}
    if len(stems) == 1 < len(labels.ids) and (noun := Noun.from_header(stems.pop())) and noun.kind:
        return noun
    return Noun(AXIS_NAMES[axis], f"{AXIS_NAMES[axis]}s")


def _pluralize_noun(name: str) -> str:
    if name in _IRREGULAR_PLURALS or not name.isascii() or re.search(r"[^s]s$", name):
        return _IRREGULAR_PLURALS.get(name, name)
    if re.search(r"[^aeiou]y$", name):
        return f"{name[:-1]}ies"
    return f"{name}es" if re.search(r"(s|x|ch|sh)$", name) else f"{name}s"

"""Cells that list several tags, such as `Action|Crime`."""

import re
from collections import Counter, defaultdict

_MAX_TAG_WORD_COUNT = 4  # A longer piece is prose.


def split_tags(label: str, separator: str) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, label.split(separator)))))


def count_tags(label_counts: Counter[str], separator: str) -> Counter[str]:
    tag_counts = Counter[str]()
    for label, count in label_counts.items():
        tag_counts.update(dict.fromkeys(split_tags(label, separator), count))
    return tag_counts


def infer_tag_separator(label_counts: Counter[str]) -> str | None:
    for separator in "|;,":
        has_separator = any(separator in label for label in label_counts)
        if has_separator and _are_tag_lists(label_counts, separator):
            return separator
    return None


def _are_tag_lists(label_counts: Counter[str], separator: str) -> bool:
    """Unlike the parts of `Austin, TX` or `gi|5524`, tags recur, and at varying indices."""
    lists = [split_tags(label, separator) for label in label_counts]
    counts = count_tags(label_counts, separator)
    if min(len(lists), len(counts)) < 2:
        return False
    if separator == "|":
        recurring = sum(count for count in counts.values() if 1 < count < label_counts.total())
        is_shared = sum(map(len, lists)) > len(counts) and 2 * recurring > counts.total()
        return is_shared or len(set(map(len, lists))) > 1
    indices = defaultdict(set)
    for tags in lists:
        for index, tag in enumerate(tags):
            indices[tag].add(index if len(tags) > 1 else None)
    moving = sum(count for tag, count in counts.items() if len(indices[tag]) > 1)
    is_prose = 10 * sum(len(tag.split()) > _MAX_TAG_WORD_COUNT for tag in counts) > len(counts)
    has_numbers = separator == "," and any(re.search(r"\b\d+,\d", text) for text in label_counts)
    return 2 * moving > counts.total() and not (is_prose or has_numbers)

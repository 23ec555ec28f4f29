"""Format 3 stored a data set's suggestions by their sentence. Split its notes into remarks."""

import re
from typing import Any

from sidefill.schemas.assignments import parse_assignment


def upgrade_preview(preview: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    remarks = [_split_note(note, preview["offers"]) for note in notes]
    return {"heads": preview["heads"], "remarks": remarks}


def _split_note(note: str, suggestions: dict[str, Any]) -> dict[str, Any]:
    """`suggestions` maps each sentence to its option's name and its NAME=VALUE assignments."""
    table = note[0] if re.match(r"[yxz][:,] ", note) else None
    remainder, parts = note.removeprefix(table or ""), []
    # One sentence may be a prefix of another, so the longest is tried first.
    pattern = "|".join(map(re.escape, sorted(suggestions, key=len, reverse=True)))
    while pattern and (match := re.search(pattern, remainder)):
        text, sentence, remainder = remainder.partition(match[0])
        option, assignments = suggestions[sentence]
        answers = [{"option": line, "reading": parse_assignment(line)} for line in assignments]
        parts.append({"text": text.strip(), "option": option, "answers": answers})
    if remainder.strip():
        parts.append({"text": remainder.strip()})
    return {"table": table, "parts": parts}

"""The verdict on a fit, which `assessment` derives from the fit's issues."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from sidefill.issues import Issue, Severity
from sidefill.schemas.base import ResponseModel

Trust = Literal["good", "caution", "poor"]

SEVERITY_BY_TRUST: dict[Trust, Severity] = {"poor": "error", "caution": "warning", "good": "notice"}
_RELEASED_HEADLINES = {
    "good": "The answers can be trusted.",
    "caution": "Use the answers with caution.",
    "poor": "Do not rely on these answers.",
}


def _wrap_uncoded_reasons(verdict: dict[str, Any]) -> list[Issue]:
    """Earlier releases stored only sentences, so each gets the whole verdict's severity."""
    severity = SEVERITY_BY_TRUST[verdict["trust"]]
    return [Issue("unclassified", severity, reason) for reason in verdict["reasons"]]


def _build_released_headline(verdict: dict[str, Any]) -> str:
    """Earlier releases computed this sentence on access, so their pickles lack it."""
    if verdict["trust"] == "good" and (count := verdict["n_tested"]):
        return f"Filled values and their intervals held up on {count:,} hidden cells."
    return _RELEASED_HEADLINES[verdict["trust"]]


class Verdict(ResponseModel):
    """The overall reliability of a fit."""

    # Every response has a headline, so generated clients must not type it as optional.
    model_config = ConfigDict(json_schema_extra={"required": ["trust", "reasons", "headline"]})

    trust: Trust
    """`caution` needs its reasons read, and `poor` should not be acted on."""
    reasons: list[str]
    """Sentences, each with what to do, the most severe first. `good` may have minor ones."""
    issues: list[Issue] = Field(default_factory=_wrap_uncoded_reasons)
    """The `reasons`, each with a code and a severity. The most severe sets `trust`."""
    n_tested: int | None = None
    """The number of observations held out from the pilot fits. Null in older results."""
    headline: str = Field(default_factory=_build_released_headline)
    """`trust` as a sentence. For `good`, it says what was validated."""

"""Render the report, and the shorter view that a notebook shows, as HTML."""

from typing import Any

import jinja2

from sidefill.report import outline
from sidefill.report.findings import Findings
from sidefill.report.sections.ranking import build_ranking_table

_MAX_NOTEBOOK_ROWS = 5

_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)


def render_report(findings: Findings) -> str:
    return _render_template(
        "report.html", findings, sections=outline.build_report_sections(findings)
    )


def render_notebook(findings: Findings) -> str:
    table = None
    has_ranking = findings.purpose.name == "choose" and findings.fit.verdict.trust != "poor"
    if has_ranking and findings.ranking:
        table = build_ranking_table(findings, findings.ranking, _MAX_NOTEBOOK_ROWS)
    return _render_template("notebook.html", findings, table=table)


def _render_template(name: str, findings: Findings, **context: Any) -> str:
    return _TEMPLATES.get_template(name).render(
        verdict=findings.fit.verdict,
        size=outline.describe_size(findings),
        reason=findings.purpose.reason,
        sentences=outline.list_sentences(findings),
        **context,
    )

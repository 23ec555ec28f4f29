"""Fit small tables, and read their findings."""

import html

import sidefill
from sidefill.report import outline


def fit_quickly(*tables, **options):
    return sidefill.fit(*tables, **{"chains": 2, "draws": 150, "seed": 1} | options)


def build_overview(result, **request):
    return outline.build_overview(result._build_findings(**request))


def get_section(sections, id_):
    [section] = (section for section in sections if section.id == id_)
    return section


def read_table(sections, id_):
    """Return the cells of a section's table, by row header and column title."""
    table = get_section(sections, id_).table
    titles = [heading.text for heading in table.headings]
    return {row[0].text: dict(zip(titles, row, strict=True)) for row in table.rows}


def write_report(result, directory, **request):
    result.write_report(path := directory / "report.html", **request)
    return path.read_text("utf-8")


def read_report_text(result, directory, **request):
    return html.unescape(write_report(result, directory, **request))

"""Select and order the sentences and the sections for each purpose."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from sidefill.ingest.dataset import ROW_TOTALS
from sidefill.ingest.nouns import Noun
from sidefill.report.findings import Findings
from sidefill.report.formatting import join_phrases
from sidefill.report.sections import diagnostics, effects, imputation, means, ranking, subgroups
from sidefill.report.sections.appendix import build_appendix_sections
from sidefill.report.sections.correlations import build_correlation_sections
from sidefill.report.sections.entity_effects import build_entity_effect_sections
from sidefill.report.sections.heat_maps import build_heat_map_sections
from sidefill.report.sections.spatial import build_spatial_sections
from sidefill.report.sections.variance import build_variance_sections
from sidefill.schemas.report import DisplayNames, Overview, Section
from sidefill.schemas.results import Purpose
from sidefill.stored_fit import StoredFit

type SectionBuilder = Callable[[Findings], Iterable[Section]]

# The web page shows the primary sections, and the report also the secondary ones.
_PRIMARY_SECTIONS: dict[Purpose, list[SectionBuilder]] = {
    "choose": [
        means.build_mean_sections,
        ranking.build_ranking_sections,
        subgroups.build_subgroup_sections,
        build_spatial_sections,
        effects.build_effect_sections,
    ],
    "explain": [
        means.build_mean_sections,
        build_entity_effect_sections,
        effects.build_effect_sections,
        effects.build_trajectory_sections,
        build_correlation_sections,
    ],
    "fill": [imputation.build_imputation_sections, effects.build_effect_sections],
}
_SECONDARY_SECTIONS: dict[Purpose, list[SectionBuilder]] = {
    "choose": [build_variance_sections, build_correlation_sections],
    "explain": [build_variance_sections],
    "fill": [build_correlation_sections],
}
_MAX_EFFECTS_AFTER_RANKING, _MAX_LEGEND_ENTRIES = 2, 10


def list_sentences(findings: Findings) -> list[str]:
    """Return the headline findings. A poor fit has only its validation error."""
    sentences = [] if findings.fit.verdict.trust == "poor" else list(_describe_results(findings))
    return [*sentences, *diagnostics.describe_validation(findings)]


def build_report_sections(findings: Findings) -> list[Section]:
    fit, purpose = findings.fit, findings.purpose.name
    builders = list(_PRIMARY_SECTIONS[purpose])
    if len(fit.observed):
        builders += [*_SECONDARY_SECTIONS[purpose], diagnostics.build_outlier_sections]
        is_selection = purpose == "choose" and not findings.has_treatment_means
        if is_selection or (purpose != "fill" and len(fit.observed) < _count_cells(fit)):
            builders.append(diagnostics.build_next_cell_sections)
        builders.append(build_heat_map_sections)
    return _build_sections(findings, [*builders, build_appendix_sections])


def build_overview(findings: Findings) -> Overview:
    (row, column), exposure = findings.names.sides, findings.fit.description.exposure
    return Overview(
        purpose=findings.purpose.name,
        reason=findings.purpose.reason,
        names=DisplayNames(
            row=row.singular,
            rows=row.plural,
            column=column.singular,
            columns=column.plural,
            value=(None if findings.main_trait else findings.names.value) or "value",
        ),
        size=describe_size(findings),
        sentences=list_sentences(findings),
        sections=_build_sections(findings, _PRIMARY_SECTIONS[findings.purpose.name]),
        ranking=subgroups.build_ranking_menu(findings),
        legend=list(_describe_codes(findings.fit)),
        needs=[exposure] if exposure and exposure != ROW_TOTALS else [],
    )


def describe_size(findings: Findings) -> str:
    """Return such as `80 varieties and 5 sites, with 360 values and 10.0% of the cells missing`."""
    fit, counts = findings.fit, []
    for noun, labels in zip(findings.names.sides, fit.description.sides, strict=True):
        if labels.parts:
            counts += [Noun.from_part(part).format_count(len(part.levels)) for part in labels.parts]
        elif len(labels.ids) > 1 or not counts:
            counts.append(noun.format_count(len(labels.ids)))
    value_count = len(fit.observations) + len(fit.categories or ())
    missing = "no missing cell"
    if fraction := imputation.count_missing(fit).sum() / _count_cells(fit):
        missing = f"{max(fraction, 0.001):.1%} of the cells missing"
        missing += " or censored" if fit.censored else ""
    values = Noun("value", "values").format_count(value_count)
    return f"{join_phrases(counts)}, with {values} and {missing}"


def _describe_results(findings: Findings) -> Iterator[str]:
    if findings.purpose.name == "fill":
        yield from imputation.describe_imputation(findings)
        return
    yield from means.describe_treatments(findings)
    if findings.purpose.name == "explain":
        yield from effects.describe_effects(findings)
        return
    request, sentences = findings.request, list(means.describe_entries(findings))
    has_criteria = request.over or request.weights or request.against or request.top
    if has_criteria or findings.ranked_axis:
        sentences = [*ranking.describe_ranking(findings), *sentences]
    elif not findings.has_treatment_means:
        sentences += ranking.describe_ranking(findings)
    yield from sentences
    if findings.is_rankable and request.order is None:
        yield "The highest values are assumed to be best. If the lowest are, set order to lowest."
    yield from effects.describe_average_effects(findings)[:_MAX_EFFECTS_AFTER_RANKING]


def _build_sections(findings: Findings, builders: list[SectionBuilder]) -> list[Section]:
    return [section for build in builders for section in build(findings)]


def _describe_codes(fit: StoredFit) -> Iterator[str]:
    """Explain the numbers that stand for ordinal and binary levels in the completed table."""
    ids_by_coding = defaultdict(list)
    for id_, levels in fit.description.levels.items():
        coding = ", ".join(f"{code} is {level}" for code, level in enumerate(levels))
        ids_by_coding[coding].append(id_)
    for coding, ids in list(ids_by_coding.items())[:_MAX_LEGEND_ENTRIES]:
        yield f"In {join_phrases(ids, 5)}, {coding}."
    if any(family.is_binary for family in fit.families):
        yield "In a binary column, 1 is yes, and an estimate is the probability of a yes."


def _count_cells(fit: StoredFit) -> int:
    return fit.observed.shape[0] * fit.observed.shape[1]

"""Rankings within one site, trait or column, and the filters that the web page offers for them."""

from collections.abc import Iterator

import numpy as np

from sidefill.assessment.formatting import format_number, format_probability
from sidefill.core.arrays import Array, find_largest
from sidefill.ingest.dataset import IdPart
from sidefill.ingest.nouns import Noun, capitalize_phrase
from sidefill.queries.id_parts import add_default_trait, is_level_selector, resolve_selectors
from sidefill.queries.ranking import rank_by_column
from sidefill.report.findings import Findings
from sidefill.report.formatting import (
    Column,
    NumberColumn,
    build_table,
    format_signed,
    format_top_title,
    join_phrases,
)
from sidefill.schemas.queries import Ranking
from sidefill.schemas.report import RankingFilter, RankingMenu, Section

EXPECTED_VALUE_NOTE = (
    "These are expected values, with the estimated noise removed, so their order can differ from "
    "that of the observed values."
)

_MAX_SUBGROUPS, _LISTED_IDS, _MAX_FILTER_OPTIONS = 12, 3, 2000


def build_subgroup_sections(findings: Findings) -> Iterator[Section]:
    """Rank by site and by trait, or by column if the ids have neither part."""
    if findings.ranked_axis or not findings.is_rankable:
        return
    labels = findings.fit.description.columns
    trait = labels.find_part("trait") if findings.main_trait else None
    environment = labels.find_part("other") or labels.find_part("time")
    if not (findings.has_common_unit and (environment or trait)):
        rankings = rank_in_columns(findings, _MAX_SUBGROUPS)
        if len(rankings) > (1 if findings.ranking else 0):
            total = len(findings.fit.numeric_ids)
            yield _build_section(findings, findings.names.column, rankings, total)
        return
    for part in filter(None, (environment, trait)):
        selectors = _get_other_selectors(findings, part)
        levels = _select_most_observed(findings, _count_by_level(findings, part, selectors))
        if len(levels) < 2:
            continue
        rankings = {
            part.levels[level]: findings.compute_ranking(
                over=[*selectors, f"{part.name}={part.levels[level]}"],
                weights=[*selectors.values(), 1.0],
                limit=_LISTED_IDS,
            )
            for level in levels
        }
        yield _build_section(
            findings, Noun.from_part(part), rankings, len(part.levels), [*selectors]
        )


def rank_in_columns(findings: Findings, max_count: int) -> dict[str, Ranking]:
    """`max_count` is at most `_MAX_SUBGROUPS`, so that all sections quote the same rankings."""
    if findings.ranked_axis or not findings.is_rankable:
        return {}
    fit, criteria = findings.fit, findings.criteria.model_copy(update={"limit": _LISTED_IDS})
    columns = _select_most_observed(findings, fit.column_ranges[0])
    key = "column_rankings", criteria.model_dump_json(exclude={"over", "weights"})
    rankings = fit.compute_once(key, lambda: rank_by_column(fit, columns, criteria))
    selected = _select_most_observed(findings, fit.column_ranges[0], max_count)
    ids = [fit.description.columns.ids[column] for column in selected]
    return {id_: rankings[id_] for id_ in ids}


def build_ranking_menu(findings: Findings) -> RankingMenu | None:
    if not findings.is_rankable:
        return None
    parts, filters = findings.fit.description.columns.parts, []
    if findings.ranked_axis == 0 and parts and findings.has_common_unit:
        for part in parts:
            options = {level: f"{part.name}={level}" for level in part.levels[:_MAX_FILTER_OPTIONS]}
            default = findings.main_trait if part.kind == "trait" else None
            filters += _build_filters(Noun.from_part(part), options, default)
    elif findings.ranked_axis == 0:
        ids = findings.fit.numeric_ids[:_MAX_FILTER_OPTIONS]
        default = None if findings.has_common_unit else ids[0]
        filters += _build_filters(findings.names.column, {id_: id_ for id_ in ids}, default)
    return RankingMenu(
        side=findings.criteria.side,
        checks=findings.checks.ids,
        narrowings=filters,
        weights={"rows": findings.default_weights, "columns": [1.0]},
    )


def _build_filters(noun: Noun, options: dict[str, str], default: str | None) -> list[RankingFilter]:
    """Without a `default`, add the option to average over all. One option needs no filter."""
    if len(options) < 2:
        return []
    if default is None:
        default = f"all {noun.plural}"
        options = {default: ""} | options
    return [RankingFilter(title=capitalize_phrase(noun.singular), options=options, default=default)]


def _get_other_selectors(findings: Findings, part: IdPart) -> dict[str, float]:
    """Return the weight of each level selector in the criteria, except those of `part`."""
    criteria, labels = findings.criteria, findings.fit.description.columns
    entries = criteria.over
    weights = criteria.weights if len(criteria.weights) == len(entries) else [1.0] * len(entries)
    return {
        entry: weight
        for entry, weight in zip(entries, weights, strict=True)
        if is_level_selector(entry, labels) and not entry.startswith(f"{part.name}=")
    }


def _count_by_level(findings: Findings, part: IdPart, selectors: dict[str, float]) -> Array:
    """Count the observed cells at each level of `part`, in the columns that match `selectors`."""
    labels, counts = findings.fit.description.columns, findings.fit.column_ranges[0]
    entries = [*selectors, *(f"{part.name}={level}" for level in part.levels)]
    columns = resolve_selectors(add_default_trait(entries, labels, []), None, labels)[0]
    return np.bincount(np.array(part.codes)[columns], counts[columns], len(part.levels))


def _select_most_observed(
    findings: Findings, counts: Array, max_count: int = _MAX_SUBGROUPS
) -> Array:
    nonzero_count = int(np.count_nonzero(counts))
    return find_largest(counts, min(findings.limit_ranking_count(max_count), nonzero_count))


def _build_section(
    findings: Findings,
    noun: Noun,
    rankings: dict[str, Ranking],
    total: int,
    selectors: list[str] | None = None,
) -> Section:
    order, replies = findings.criteria.order, list(rankings.values())
    is_by_trait = noun.singular == "trait"
    sds = [ranking.sd[0] for ranking in replies]
    if findings.has_common_unit and not is_by_trait:
        sds = [float(np.median(sds))] * len(sds)
    value = "value" if findings.main_trait else findings.names.value or "value"
    means = [ranking.mean[0] for ranking in replies]
    p_top = [format_probability(ranking.p_top[0]) for ranking in replies]
    leaders = [ranking.ids[0] for ranking in replies]
    columns = [
        Column(capitalize_phrase(noun.singular), list(rankings)),
        Column(f"{order.capitalize()} {findings.names.row.singular}", leaders),
        NumberColumn(f"Expected {value}", list(map(format_number, means, sds, strict=True))),
        NumberColumn(format_top_title(replies[0].top), p_top),
    ]
    if findings.checks.ids:
        differences = [(ranking.difference or [0])[0] for ranking in replies]
        texts = list(map(format_signed, differences, sds, strict=True))
        columns.append(NumberColumn("Difference from checks", texts, is_minor=True))
    runners_up = [", ".join(ranking.ids[1:]) for ranking in replies]
    columns.append(Column(f"Next {order}", runners_up, is_minor=True))
    about = EXPECTED_VALUE_NOTE
    if selectors:
        about = f"For {join_phrases([entry.replace('=', ' ', 1) for entry in selectors])}. {about}"
    if len(replies) < total:
        about += f" Shown are the {len(replies)} most observed of {noun.format_count(total)}."
    return Section(
        id="traits" if is_by_trait else "places",
        title=f"The {order} for each {noun.singular}",
        about=about,
        table=build_table(columns),
    )

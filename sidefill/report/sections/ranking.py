"""The overall ranking: the best entities, their comparison with the checks, and their stability."""

from collections.abc import Iterator, Sequence

import numpy as np

from sidefill.assessment.formatting import format_number, format_probability
from sidefill.ingest.nouns import Noun, capitalize_phrase
from sidefill.queries.averages import resolve_average
from sidefill.report.findings import Findings
from sidefill.report.formatting import (
    Column,
    NumberColumn,
    build_interval_columns,
    build_table,
    format_interval_name,
    format_range,
    format_signed,
    format_top_title,
    join_phrases,
)
from sidefill.report.sections.subgroups import EXPECTED_VALUE_NOTE, rank_in_columns
from sidefill.schemas.queries import Ranking
from sidefill.schemas.report import Section, TextTable

_MAX_TABLE_ROWS, _MAX_NAMED_IDS, _MAX_NAMED_COLUMNS = 10, 5, 3
_MIN_PROBABILITY_TO_BEAT_CHECKS = 0.9
_MAX_STABILITY_RATIO = 0.8  # of the smallest stability sd to the largest, to mention them


def describe_ranking(findings: Findings) -> Iterator[str]:
    order = findings.criteria.order
    if ranking := findings.ranking:
        yield from _describe_leaders(findings, ranking)
        yield from _describe_checks(findings, ranking)
        yield from _describe_stability(findings, ranking)
        if findings.default_weights and not (findings.request.over or findings.request.weights):
            yield "The columns differ in variance. If they differ in units too, set over to one."
    elif by_column := rank_in_columns(findings, _MAX_NAMED_COLUMNS):
        leaders = "; ".join(f"{ranking.ids[0]} in {id_}" for id_, ranking in by_column.items())
        yield f"The columns differ in units, so each has its own {order} expected value: {leaders}."


def build_ranking_sections(findings: Findings) -> Iterator[Section]:
    if not (ranking := findings.ranking):
        return
    checks, notes = findings.checks, list(ranking.notes)
    if checks.reason:
        notes.insert(0, f"The checks, inferred from {checks.reason}: {join_phrases(checks.ids)}.")
    about = f"Ranked by {describe_score(findings)}, {findings.criteria.order} first. "
    if population := describe_population(findings):
        about += (
            f"Intervals and posterior probabilities refer to {population} only. Missing values are "
            "imputed, so an unbalanced design favours none."
        )
    else:
        about += EXPECTED_VALUE_NOTE
    if findings.analysis:
        about += " Unlike the adjusted means, these estimates are shrunken."
    yield Section(
        id="ranking",
        title=f"Which {findings.ranked_noun.plural} are best",
        about=about,
        table=build_ranking_table(findings, ranking),
        notes=notes,
    )


def build_ranking_table(
    findings: Findings, ranking: Ranking, max_rows: int = _MAX_TABLE_ROWS
) -> TextTable:
    """List the first `max_rows` entities, and the checks wherever they rank."""
    noun = findings.ranked_noun
    checks, sd = findings.checks.ids, ranking.sd[0]
    indices = [i for i, id_ in enumerate(ranking.ids) if i < max_rows or id_ in checks]
    ids = [ranking.ids[i] for i in indices]
    estimates = np.array([ranking.lower, ranking.mean, ranking.upper])[:, indices]

    def format_values(values: Sequence[float], prefix: str = "") -> list[str]:
        return [prefix + format_number(values[i], sd) for i in indices]

    labels = [f"{id_} (check)" if id_ in checks else id_ for id_ in ids]
    mean_title = "Average" if describe_population(findings) else "Expected value"
    p_top = [format_probability(ranking.p_top[i]) for i in indices]
    columns = [
        Column(capitalize_phrase(noun.singular), labels),
        NumberColumn(mean_title, format_values(ranking.mean)),
        *build_interval_columns(estimates, sd, ranking.level, is_minor=bool(checks)),
        NumberColumn(format_top_title(ranking.top), p_top),
    ]
    if ranking.difference and ranking.p_beats:
        differences = [format_signed(ranking.difference[i], sd) for i in indices]
        p_beats = [
            "" if checks == [ranking.ids[i]] else format_probability(ranking.p_beats[i])
            for i in indices
        ]
        columns.append(NumberColumn("Difference from checks", differences, is_minor=True))
        columns.append(NumberColumn("Probability of beating them", p_beats))
    if any(ranking.stability_sd):
        stability = format_values(ranking.stability_sd, "±")
        columns.append(NumberColumn("Stability sd", stability, is_minor=True))
    counts = [f"{ranking.n_observed[i]:,}" for i in indices]
    return build_table([*columns, NumberColumn("Observed cells", counts, is_minor=True)])


def describe_score(findings: Findings) -> str:
    """Name what the ranking orders by, such as `average oil for site Ames` or `expected mass`."""
    criteria, labels = findings.criteria, findings.fit.description.sides[1 - findings.ranked_axis]
    entries, value = criteria.over, findings.names.value
    if len(criteria.weights) > 1 or min(criteria.weights, default=0) < 0:
        return "weighted average" + (f" of {join_phrases(entries, 5)}" if entries else "")
    if (trait := labels.find_part("trait")) and entries:
        traits = {f"{trait.name}={level}": level for level in trait.levels}
        named = [traits[entry] for entry in entries if entry in traits]
        has_ids = any(entry in labels.position for entry in entries)
        value = join_phrases(named) or (None if has_ids else value)
        entries = [entry for entry in entries if entry not in traits]
    scope = [entry if entry in labels.position else entry.replace("=", " ", 1) for entry in entries]
    score = (
        f"average {value or ''}"
        if describe_population(findings)
        else f"expected {value or 'value'}"
    )
    return score.rstrip() + (f" for {join_phrases(scope, 5)}" if scope else "")


def describe_population(findings: Findings) -> str | None:
    """Count what the ranking averages over, as in `these 3 sites and 2 years`. None for one id."""
    axis = 1 - findings.ranked_axis
    averaged = resolve_average(findings.fit, axis, findings.criteria, [])
    indices = np.concatenate([entities.indices for entities in averaged])
    if len(indices) == 1:
        return None
    counts = [
        Noun.from_part(part).format_count(level_count)
        for part in findings.fit.description.sides[axis].parts
        if (level_count := len({part.codes[index] for index in indices.tolist()} - {-1})) > 1
    ]
    return f"these {join_phrases(counts) or findings.names.sides[axis].format_count(len(indices))}"


def _describe_leaders(findings: Findings, ranking: Ranking) -> Iterator[str]:
    noun, order = findings.ranked_noun, findings.criteria.order
    mean = format_number(ranking.mean[0], ranking.sd[0])
    interval = format_range(ranking.lower[0], ranking.upper[0], ranking.sd[0])
    interval_name = format_interval_name(findings.level)
    ranks = f"{ranking.rank_lower[0]:,} to {ranking.rank_upper[0]:,}"
    population = describe_population(findings)
    certainty = (
        f"it ranks first with a posterior probability over {int(50 + 50 * findings.level)}%"
        if ranking.rank_upper[0] == 1
        else f"its rank has a {interval_name} of {ranks}, among {noun.format_count(ranking.total)}"
    )
    certainty = f"Over {population}, {certainty}" if population else capitalize_phrase(certainty)
    yield (
        f"{noun.format_leading_id(ranking.ids[0])} has the {order} {describe_score(findings)}, "
        f"{mean} ({interval_name} {interval}). {certainty}."
    )
    leaders = np.argsort(np.negative(ranking.p_top), kind="stable")
    probabilities = [
        f"{ranking.ids[i]} ({format_probability(ranking.p_top[i])})"
        for i in leaders[: min(ranking.top, _MAX_NAMED_IDS)]
    ]
    event = f"in the top {ranking.top}" if ranking.top > 1 else "first"
    scope = f" over {population}" if population else ""
    yield f"Most probably {event}{scope}: {join_phrases(probabilities)}."


def _describe_checks(findings: Findings, ranking: Ranking) -> Iterator[str]:
    if not ranking.p_beats:
        return
    noun, checks = findings.ranked_noun, findings.checks.ids
    count = sum(
        probability >= _MIN_PROBABILITY_TO_BEAT_CHECKS and id_ not in checks
        for id_, probability in zip(ranking.ids, ranking.p_beats, strict=True)
    )
    subject = f"{count:,} other {noun.plural} beat"
    if count <= 1:
        subject = f"{count or 'No'} other {noun.singular} beats"
    baseline = f"check, {checks[0]}," if len(checks) == 1 else f"mean of the {len(checks)} checks"
    yield (
        f"{subject} the {baseline} with a posterior probability of at least "
        f"{_MIN_PROBABILITY_TO_BEAT_CHECKS:.0%}."
    )


def _describe_stability(findings: Findings, ranking: Ranking) -> Iterator[str]:
    sds = ranking.stability_sd[: ranking.top]
    if min(sds) >= _MAX_STABILITY_RATIO * max(sds) or max(sds) < np.std(ranking.mean) / 4:
        return
    stable, unstable = (ranking.ids[sds.index(sd)] for sd in (min(sds), max(sds)))
    low, high = (format_number(sd, ranking.sd[0]) for sd in (min(sds), max(sds)))
    yield (
        f"Of the top {ranking.top}, {stable} is the most stable: its advantage varies between "
        f"{findings.names.sides[1 - findings.ranked_axis].plural} with an sd of {low}, against "
        f"{high} for {unstable}."
    )

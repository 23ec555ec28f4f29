// The ranking, for any checks, site or trait. It is sorted and searched in the browser.

import { fetchJson } from "./api.js";
import {
  $,
  h,
  onSubmit,
  patch,
  renderButton,
  renderField,
  renderRow,
  renderSelect,
  renderTable,
} from "./dom.js";
import {
  capitalize,
  compareNaturally,
  formatInteger,
  formatNumber,
  formatProbability,
} from "./format.js";
import { showError } from "./messages.js";
import { findings, getJobPath, getOrder, onJobChange, route, setChoices } from "./result-state.js";
import { Task, registerRenderer, requestRender } from "./scheduler.js";

const PAGE_SIZE = 10;
const MAX_CHECK_CHOICES = 2000;
const MAX_RANKED_IDS = 1e6;

const section = $("#ranking");
const searchInput = $("[name=search]", section);
const checkPicker = $("[name=check]", section);
const ranking = new Task();
let rowLimit = PAGE_SIZE;
let sorting = { key: "rank", sign: 1 };

onJobChange(() => {
  ranking.reset();
  searchInput.value = "";
});

/** Return the parameters that `ranking` and `next` share, or null if nothing is ranked. */
export function getRankingCriteria() {
  const { purpose, ranking: menu } = findings.result ?? {};
  if (purpose !== "choose" || !menu) return null;
  const side = route.choices.side ?? menu.side;
  const over = side === "rows" ? menu.narrowings.map(getFilterValue).filter(Boolean) : [];
  return { side, order: getOrder(), over, weights: over.length ? [] : menu.weights[side] };
}

function getFilterValue({ options, default: defaultLabel }) {
  const chosen = Object.values(options).find((value) => route.choices.over?.includes(value));
  return chosen ?? options[defaultLabel];
}

function getChecks(side) {
  const menu = findings.result.ranking;
  return route.choices.against?.filter(Boolean) ?? (side === menu.side ? menu.checks : []);
}

// An empty `against` means no checks, in place of the inferred ones.
const setChecks = (ids) => setChoices({ against: ids.length ? ids : [""] });

registerRenderer(() => {
  const criteria = getRankingCriteria();
  section.hidden = !criteria;
  if (!criteria) return;
  const checks = getChecks(criteria.side);
  loadRanking({ ...criteria, against: checks });
  patch($("h2", section), `Which ${findings.result.names[criteria.side]} are best`);
  patch($("#ranking-criteria"), renderCriteria(criteria.side));
  patch($("#checks"), checks.length && ["Checks:", checks.map((id) => renderCheck(id, checks))]);
  const checkChoices = ranking.result?.sortedIds.filter((id) => !checks.includes(id)) ?? [];
  patch(
    checkPicker,
    ["", ...checkChoices].map((id) => h("option", { key: id, value: id }, id || "choose…")),
  );
  showError($(".error", section), ranking.error);
  showRanking(ranking.result);
});

function loadRanking(request) {
  const path = getJobPath("ranking", { ...request, limit: MAX_RANKED_IDS });
  ranking.runIfChanged(path, async (signal) => {
    const response = await fetchJson(path, { signal });
    const { ids, issues, notes, ...fields } = response;
    const statistics = Object.entries(fields).filter(([, values]) => Array.isArray(values));
    const rows = ids.map((id, index) => ({
      id,
      rank: index + 1,
      ...Object.fromEntries(statistics.map(([name, values]) => [name, values[index]])),
    }));
    rowLimit = PAGE_SIZE;
    sorting = { key: "rank", sign: 1 };
    const sortedIds = ids.slice(0, MAX_CHECK_CHOICES).sort(compareNaturally);
    return { request, response, rows, sortedIds };
  });
}

function renderCriteria(side) {
  const { names, ranking: menu } = findings.result;
  const sideChoices = Object.entries({ rows: names.rows, columns: names.columns });
  const setSide = (newSide) => {
    const weights = newSide === "columns" ? menu.weights.columns : null;
    setChoices({ side: newSide, weights, against: null, over: null });
  };
  return [
    renderField("Rank the", renderSelect(sideChoices, side, setSide)),
    side === "rows" && menu.narrowings.map((filter) => renderFilter(filter, menu.narrowings)),
  ];
}

function renderFilter(filter, allFilters) {
  // An object lists integer keys such as years first, so "all" is moved back to the top.
  const choices = Object.entries(filter.options)
    .map(([label, value]) => [value, label])
    .sort(([first], [second]) => Boolean(first) - Boolean(second));
  const onSelect = (value) => {
    const values = allFilters.map((other) => (other === filter ? value : getFilterValue(other)));
    setChoices({ over: values.filter(Boolean) });
  };
  return renderField(filter.title, renderSelect(choices, getFilterValue(filter), onSelect));
}

function renderCheck(id, checks) {
  const removeCheck = () => {
    checkPicker.focus();
    setChecks(checks.filter((other) => other !== id));
  };
  return renderButton(`${id} ×`, removeCheck, "link", `Remove the check ${id}`);
}

function listColumns({ request: { side, over, against: checks }, response }) {
  const noun = findings.result.names[side === "rows" ? "row" : "column"];
  const isOneColumn = over.length === 1 && response.n_observed.every((count) => count <= 1);
  const formatEstimate = (row, key) => formatNumber(row[key], row.sd);
  const columns = {
    rank: { title: "Rank", format: (row) => String(row.rank) },
    id: {
      title: capitalize(noun),
      format: ({ id }) => (checks.includes(id) ? `${id} (check)` : id),
    },
    mean: {
      title: isOneColumn ? "Expected value" : "Expected average",
      format: formatEstimate,
      isDescending: true,
    },
    p_top: {
      title: response.top > 1 ? `Probability of top ${response.top}` : "Probability of rank 1",
      format: (row) => formatProbability(row.p_top),
      isDescending: true,
    },
    difference: {
      title: "Difference from checks",
      format: (row) => (row.difference > 0 ? "+" : "") + formatEstimate(row, "difference"),
      isDescending: true,
    },
    p_beats: {
      title: "Probability of beating them",
      format: (row) => (checks.join() === row.id ? "" : formatProbability(row.p_beats)),
      isDescending: true,
    },
    sd: {
      title: "95% credible interval",
      format: (row) => `${formatEstimate(row, "lower")} to ${formatEstimate(row, "upper")}`,
    },
    rank_upper: {
      title: "95% rank interval",
      format: (row) => `${row.rank_lower} to ${row.rank_upper}`,
    },
    stability_sd: {
      title: "Stability sd",
      format: (row) => `±${formatEstimate(row, "stability_sd")}`,
    },
    n_observed: {
      title: "Observed cells",
      format: (row) => formatInteger(row.n_observed),
      isDescending: true,
    },
  };
  if (!response.stability_sd.some(Boolean)) delete columns.stability_sd;
  return Object.entries(columns).filter(([key]) => response[key] !== null);
}

function showRanking(result) {
  const searchText = searchInput.value.trim().toLowerCase();
  const matches = result?.rows.filter(({ id }) => id.toLowerCase().includes(searchText)) ?? [];
  const visibleRows = matches.filter(
    ({ id }, index) => index < rowLimit || result.request.against.includes(id),
  );
  patch($(".scroll", section), result && renderRankingTable(listColumns(result), visibleRows));
  $("#more-ranks").hidden = visibleRows.length === matches.length;
  const status = ranking.isPending ? "Ranking…" : result && describeRanking(result, visibleRows);
  patch($("[role=status]", section), status);
}

function describeRanking({ rows, response }, visibleRows) {
  return [
    `Showing ${formatInteger(visibleRows.length)} of ${formatInteger(rows.length)}.`,
    "Estimates and probabilities are posterior, and adjust for noise and missing values, so " +
      "the order may differ from that of the raw means.",
    ...response.issues.map(({ message }) => message),
  ].join(" ");
}

function renderRankingTable(columns, rows) {
  const renderCell = (row, [key, { format }]) =>
    key === "id"
      ? h("th", { scope: "row", className: key }, format(row))
      : h("td", { className: key }, format(row, key));
  return renderTable(
    renderRow(columns.map(renderHeader)),
    rows.map((row) => renderRow(columns.map((column) => renderCell(row, column)))),
  );
}

function renderHeader([key, { title, isDescending }]) {
  const isSorted = sorting.key === key;
  const sortRows = () => {
    const defaultSign = isDescending ? -1 : 1;
    sorting = { key, sign: isSorted ? -sorting.sign : defaultSign };
    const compare = key === "id" ? compareNaturally : (first, second) => first - second;
    ranking.result.rows.sort((first, second) => sorting.sign * compare(first[key], second[key]));
    requestRender();
  };
  const direction = sorting.sign > 0 ? "ascending" : "descending";
  const properties = { key, scope: "col", className: key, ariaSort: isSorted ? direction : null };
  return h("th", properties, renderButton(title, sortRows, "sort"));
}

// An arrow key changes a closed picker's value, so a check is added only on submission.
onSubmit(checkPicker.form, ({ check }) => {
  if (check) setChecks([...getChecks(getRankingCriteria().side), check]);
  checkPicker.value = "";
});
checkPicker.onkeydown = (event) => {
  if (event.key !== "Enter" || !checkPicker.value) return;
  event.preventDefault();
  checkPicker.form.requestSubmit();
};
searchInput.oninput = () => requestRender();
$("#more-ranks").onclick = () => {
  rowLimit *= 3;
  requestRender();
};

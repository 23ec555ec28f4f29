// The completed table, one window at a time. A cell shows its interval on hover, tap or focus.

import { loadJson } from "./api.js";
import { $, h, patch, renderButton, renderItems, renderRow, renderTable } from "./dom.js";
import { capitalize, formatInteger, formatNumber, formatProbability } from "./format.js";
import { showError } from "./messages.js";
import { findings, getJobPath, onJobChange, summary } from "./result-state.js";
import { Task, registerRenderer, requestRender } from "./scheduler.js";

const ROW_COUNT = 15;
const COLUMN_COUNT = 30;
const DEFAULT_NAMES = { row: "row", rows: "rows", column: "column" };
const ARROW_STEPS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const section = $("#matrix");
const readout = $(".readout", section);
const matrixPage = new Task();
let offsets = { row: 0, column: 0 };

const getNames = () => findings.result?.names ?? DEFAULT_NAMES;

onJobChange(() => {
  matrixPage.reset();
  offsets = { row: 0, column: 0 };
  patch(readout, "Point at a cell, or tap it, to see its interval.");
});

registerRenderer(() => {
  section.hidden = !summary.result;
  if (section.hidden) return;
  loadJson(matrixPage, getJobPath("completed", { row_offset: offsets.row, row_limit: ROW_COUNT }));
  const page = matrixPage.result;
  patch($("ul", section), renderItems(findings.result?.legend ?? []));
  patch($(".scroll", section), page && renderMatrix(page));
  patch($(".actions", section), page && renderPager(page));
  showError($(".error", section), matrixPage.error);
});

function renderMatrix(page) {
  const columns = [...page.column_ids.keys()].slice(offsets.column, offsets.column + COLUMN_COUNT);
  const headers = columns.map((column) => h("th", { scope: "col" }, page.column_ids[column]));
  const rows = page.row_ids.map((id, row) =>
    renderRow(
      h("th", { scope: "row" }, id),
      columns.map((column) => renderCell(page, row, column)),
    ),
  );
  return renderTable(renderRow(h("td"), headers), rows, {
    className: "grid",
    onkeydown: moveFocus,
  });
}

function renderCell(page, row, column) {
  const [mean, sd, lower, upper] = ["mean", "sd", "lower", "upper"].map(
    (statistic) => page[statistic][row][column],
  );
  const columnId = page.column_ids[column];
  const level = Object.hasOwn(page.levels ?? {}, columnId) ? page.levels[columnId][mean] : null;
  const showReadout = () => {
    const names = getNames();
    const location = `${capitalize(names.row)} ${page.row_ids[row]}, ${names.column} ${columnId}`;
    patch(readout, `${location}: ${describeCell({ level, mean, sd, lower, upper })}`);
  };
  const properties = {
    className: sd ? "imputed" : "",
    // The table is one stop for the Tab key, and the arrow keys move within it.
    tabIndex: row === 0 && column === offsets.column ? 0 : -1,
    onmouseenter: showReadout,
    onfocus: showReadout,
    onclick: showReadout,
  };
  return h("td", properties, level ?? formatNumber(mean, sd));
}

function describeCell({ level, mean, sd, lower, upper }) {
  if (!sd) return `${level ?? formatNumber(mean)}, as observed.`;
  if (level !== null) {
    // A category's sd is the probability of any other level.
    return `${level}, with a posterior probability of ${formatProbability(1 - sd)}.`;
  }
  const formatLimit = (value) => formatNumber(value, Number.isInteger(value) ? 0 : sd);
  const interval = `${formatLimit(lower)} to ${formatLimit(upper)}`;
  return `${formatNumber(mean, sd)} (95% predictive interval ${interval}).`;
}

function renderPager({ row_ids, column_ids, row_offset: first, next_row_offset: next }) {
  const { rows } = getNames();
  const renderMove = (text, axis, offset) =>
    renderButton(text, () => {
      offsets[axis] = Math.max(offset, 0);
      requestRender();
    });
  const range = `${formatInteger(first + 1)} to ${formatInteger(first + row_ids.length)}`;
  const nextColumn = offsets.column + COLUMN_COUNT;
  return [
    h("span", { className: "muted" }, `${capitalize(rows)} ${range}`),
    first > 0 && renderMove(`Previous ${rows}`, "row", first - ROW_COUNT),
    next !== null && renderMove(`Next ${rows}`, "row", next),
    offsets.column > 0 && renderMove("Previous columns", "column", offsets.column - COLUMN_COUNT),
    nextColumn < column_ids.length && renderMove("Next columns", "column", nextColumn),
  ];
}

function moveFocus(event) {
  if (!(event.key in ARROW_STEPS)) return;
  const [rowStep, columnStep] = ARROW_STEPS[event.key];
  const { target: cell, currentTarget: table } = event;
  const next =
    table.rows[cell.parentElement.rowIndex + rowStep]?.cells[cell.cellIndex + columnStep];
  if (!next?.onfocus) return;
  event.preventDefault();
  cell.tabIndex = -1;
  next.tabIndex = 0;
  next.focus();
}

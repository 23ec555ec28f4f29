// The sections of the findings, as the API lays them out. sections.css styles the report's too.

import { h, renderItems, renderRow, renderScrollRegion, renderTable } from "./dom.js";

const formatPercentage = (fraction) => `${100 * fraction}%`;
const renderNote = (text) => h("p", { className: "quiet" }, text);

export function renderSection({ id, title, about, points, table, pictures, notes }) {
  return h(
    "section",
    { id, className: "card findings", ariaLabel: title },
    h("h2", {}, title),
    renderNote(about),
    h("ul", {}, renderItems(points)),
    table && renderScrollRegion(`${title}: the table`, renderSectionTable(table)),
    notes.map(renderNote),
    h("div", { className: "pictures" }, pictures.map(renderFigure)),
  );
}

function getColumnClass({ is_number: isNumber, is_minor: isMinor }) {
  return `${isNumber ? "number" : ""} ${isMinor ? "minor" : ""}`;
}

function renderSectionTable({ headings, rows }) {
  const headers = headings.map((heading) => {
    const properties = { scope: "col", className: getColumnClass(heading) };
    return h(heading.text ? "th" : "td", properties, h("span", {}, heading.text));
  });
  const bodyRows = rows.map(([header, ...cells]) =>
    renderRow(
      h("th", { scope: "row" }, header.text),
      cells.map((cell, index) => renderCell(cell, getColumnClass(headings[index + 1]))),
    ),
  );
  return renderTable(renderRow(headers), bodyRows);
}

function renderCell({ text, shade, span }, className) {
  if (span) return h("td", { className: `${className} span` }, text, renderIntervalBar(...span));
  if (shade === null) return h("td", { className }, text);
  const style = `--shade: ${Math.abs(shade)}`;
  return h("td", { className: shade > 0 ? "shaded higher" : "shaded", style }, text);
}

function renderIntervalBar(start, marker, end) {
  const style = `left: ${formatPercentage(start)}; width: ${formatPercentage(end - start)}`;
  const dot = marker < end && h("b", { style: `left: ${formatPercentage(marker)}` });
  return h("div", {}, h("i", { style }), dot);
}

// This is the page's only markup from a response. The service has escaped the user's text in it,
// and the content security policy blocks inline scripts.
function renderFigure({ title, caption, svg }) {
  return h(
    "figure",
    {},
    h("figcaption", {}, h("strong", {}, title)),
    h("div", { role: "img", ariaLabel: title, innerHTML: svg }),
    renderNote(caption),
  );
}

// One uploaded table as it was read, with the controls that correct it.

import {
  h,
  renderButton,
  renderField,
  renderRow,
  renderScrollRegion,
  renderSelect,
  renderTable,
} from "./dom.js";
import { formatCount, formatInteger, formatNumber } from "./format.js";
import { listOptionFields, renderOptionControl } from "./read-options.js";
import { renderRolePicker } from "./role-picker.js";
import { getOption, setDropped, setOptions, upload } from "./upload-state.js";

export const TABLE_TITLES = { y: "Values (Y)", x: "Row covariates (X)", z: "Column covariates (Z)" };

const MAX_ROWS = 6;
const MAX_COLUMNS = 40;
const MAX_DROPPED_KEYS = 20;
const VALUE_KIND_LABELS = { "yes/no": "binary", "ordered words": "ordinal", category: "categorical" };
const KIND_LABELS = {
  number: "numeric",
  category: "categorical",
  date: "dates",
  marker: "markers",
  "tags|": "tags, as a|b",
  "tags;": "tags, as a;b",
  "tags,": "tags, as a,b",
  dropped: "dropped",
};

/** `preview` is null if reading failed, and `hasError` says that it failed in this table. */
export function renderTablePreview(table, preview, hasError) {
  const { source, sampleLines } = upload.tables[table];
  if (!source && !preview) return null;
  const fileName = source && h("span", { className: "muted" }, ` ${source.name}`);
  const sample = h("pre", {}, sampleLines.join("\n"));
  return h(
    "div",
    { id: `table-${table}` },
    h("h3", {}, TABLE_TITLES[table], fileName),
    table === "y" && renderRolePicker(hasError),
    preview && [
      h("p", { key: "shape", className: "shape" }, describeShape(preview)),
      renderGrid(table, preview),
      renderDroppedKeys(table),
    ],
    hasError && sampleLines.length && renderScrollRegion(`The start of ${source.name}`, sample),
    renderOptionFields(table, hasError),
  );
}

function describeShape({ n_rows: rowCount, n_columns: columnCount, columns, matching }) {
  const size = `${formatCount(rowCount, "row")} and ${formatCount(columnCount, "column")}.`;
  if (matching) {
    const { by, n_matched: matchedCount, n_lacking: lackingCount } = matching;
    const rule = by === "position" ? "position" : "id";
    const lacking = lackingCount
      ? `, and ${formatInteger(lackingCount)} are not in this table`
      : "";
    return `${size} ${formatInteger(matchedCount)} were matched by ${rule}${lacking}.`;
  }
  const missingCount = columns.reduce((sum, column) => sum + column.n_missing, 0);
  const percentage = Math.round((100 * missingCount) / (rowCount * columns.length));
  const scope = columns.length < columnCount ? `, in the first ${columns.length} columns` : "";
  return `${size} ${percentage}% of the cells are missing${scope}.`;
}

const formatCell = (cell) => (typeof cell === "number" ? formatNumber(cell) : (cell ?? ""));

function renderGrid(table, preview) {
  const columns = preview.columns.slice(0, MAX_COLUMNS);
  const canDrop = table === "y" && upload.tables.y.inferred.layout === "wide";
  const renderHeader = (axis, id) => {
    const onclick = () => setDropped(table, axis, id, true);
    const button = canDrop && renderButton("×", onclick, "drop", `Drop ${axis} ${id}`);
    return h(
      "th",
      { key: id, scope: axis === "row" ? "row" : "col" },
      h("span", { title: id }, id),
      button,
    );
  };
  const headerRow = renderRow(
    h("td"),
    columns.map(({ name }) => renderHeader("column", name)),
  );
  const kindRow = renderRow(
    h("th", { scope: "row", className: "muted" }, table === "y" ? "range" : "read as"),
    columns.map((column) => {
      const content = table === "y" ? formatRange(column) : renderKindPicker(table, column);
      return h("td", { key: column.name, className: "muted" }, content);
    }),
  );
  const renderCell = (cell) =>
    h("td", { className: cell === null ? "missing" : "" }, formatCell(cell));
  const rows = preview.rows.slice(0, MAX_ROWS).map((cells, index) => {
    const id = preview.row_ids[index];
    return h(
      "tr",
      { key: id },
      renderHeader("row", id),
      cells.slice(0, MAX_COLUMNS).map(renderCell),
    );
  });
  const grid = renderTable([headerRow, kindRow], rows, { className: "grid" });
  return renderScrollRegion(`${TABLE_TITLES[table]}: the first rows`, grid);
}

function formatRange({ kind, low, high }) {
  if (kind.includes("number")) return `${formatCell(low)} to ${formatCell(high)}`;
  return VALUE_KIND_LABELS[kind] ?? kind;
}

function renderKindPicker(table, { name, kind, kind_option: inferredKind }) {
  if (!(inferredKind in KIND_LABELS)) return kind;
  const { overrides } = upload.tables[table];
  const selected = Object.hasOwn(overrides.kinds ?? {}, name)
    ? overrides.kinds[name]
    : inferredKind;
  const onSelect = (newKind) =>
    setOptions(table, { kinds: { ...overrides.kinds, [name]: newKind } });
  return renderSelect(Object.entries(KIND_LABELS), selected, onSelect, `Read ${name} as`);
}

function renderDroppedKeys(table) {
  const { inferred } = upload.tables[table];
  const buttons = ["row", "column"].flatMap((axis) =>
    (inferred[`drop_${axis}s`] ?? [])
      .filter((key) => !inferred[`keep_${axis}s`]?.includes(key))
      .slice(0, MAX_DROPPED_KEYS)
      .map((key) => {
        const name = typeof key === "number" ? `number ${key + 1}` : key;
        return renderButton(`Keep ${axis} ${name}`, () => setDropped(table, axis, key, false));
      }),
  );
  return buttons.length && h("p", { key: "dropped", className: "actions" }, "Dropped:", buttons);
}

function renderOptionFields(table, hasError) {
  const columns = upload.tables[table].head?.columns ?? [];
  const fields = listOptionFields(table).map(([name, label]) => {
    const onChange = (value) => setOptions(table, { [name]: value });
    const control = renderOptionControl(table, name, getOption(table, name), columns, onChange);
    return renderField(label, control);
  });
  return h(
    "details",
    { id: `options-${table}`, open: hasError || undefined },
    h("summary", {}, "Reading options"),
    h("div", { className: "fields" }, fields),
  );
}

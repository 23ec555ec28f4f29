// The reading options: their labels, and their conversion to and from the API's nesting.

import { h, renderButton, renderSelect } from "./dom.js";

export const ROLE_LABELS = {
  row: "row id",
  column: "column id",
  value: "values",
  treatment: "treatment",
  group: "group",
  position: "position",
  covariate: "covariate",
  weight: "weight",
  exposure: "exposure",
  ignore: "ignored",
};
export const INFER_CHOICE = [null, "auto"];

const MAX_LISTED_NAMES = 4;
const BOOLEAN_CHOICES = [
  [true, "yes"],
  [false, "no"],
];
const { entries } = Object;

// An option with `choices` or a `type` has a field, for the `tables` listed or else for all.
// The others are set only by a suggestion or by a table's own controls.
const OPTIONS = {
  y_layout: {
    label: "Each row holds",
    tables: ["y"],
    choices: entries({ wide: "a value for each column", long: "one value, with two ids" }),
  },
  side_layout: {
    label: "Each id has",
    tables: ["x", "z"],
    choices: entries({ rows: "a row", columns: "a column" }),
  },
  header: { label: "The first row is a header", choices: BOOLEAN_CHOICES },
  ids: { label: "A column holds ids", choices: BOOLEAN_CHOICES },
  id_column: { label: "Id column", type: "column" },
  skip_rows: { label: "Rows above the table", type: "number" },
  missing: { label: "Missing-value codes", type: "list", hint: "such as -999, ?" },
  zeros: { label: "Codes that mean 0", type: "list", hint: "such as -" },
  decimal: {
    label: "Decimal mark",
    choices: entries({ ".": "point, as in 1.5", ",": "comma, as in 1,5" }),
  },
  delimiter: {
    label: "Delimiter",
    choices: entries({
      ",": "commas",
      ";": "semicolons",
      "\t": "tabs",
      " ": "spaces",
      "|": "bars",
    }),
  },
  sheet: { label: "Sheet", type: "text" },
  encoding: {
    label: "Text encoding",
    choices: entries({
      "utf-8": "UTF-8",
      cp1252: "Western European",
      cp1250: "Central European",
      cp1251: "Cyrillic",
      cp1253: "Greek",
      cp1254: "Turkish",
      gb18030: "Chinese",
      cp932: "Japanese",
    }),
  },
  levels: {
    label: "Ordinal levels, lowest first",
    tables: ["y"],
    type: "list",
    hint: "such as low, mid, high",
  },
  unlisted: {
    label: "An empty or unlisted cell is",
    tables: ["y"],
    choices: entries({ missing: "missing", zero: "0" }),
  },
  exposure: {
    label: "Exposure (offset) of the counts",
    tables: ["y"],
    type: "text",
    hint: "a column, or row_totals",
  },
  day_first: {
    label: "01/02 is in",
    choices: [
      [true, "February"],
      [false, "January"],
    ],
  },
  min_year: { label: "Two-digit years start at", type: "number" },
  not_missing: { label: "Codes that are levels, not missing", type: "list", hint: "such as NA" },
  merge_labels: { label: "Merge spelling variants", choices: BOOLEAN_CHOICES },
  keep_duplicates: { label: "Keep duplicate rows", tables: ["y"], choices: BOOLEAN_CHOICES },
  match: {
    label: "Ids match",
    tables: ["x", "z"],
    choices: entries({
      exact: "exactly",
      case: "ignoring case",
      spelling: "ignoring punctuation",
      prefix: "ignoring a common prefix",
      position: "by position",
    }),
  },
  similarity: {
    label: "Similarity or kinship matrix",
    tables: ["x", "z"],
    choices: BOOLEAN_CHOICES,
  },
  categories: { label: "Categorical columns", type: "list" },
  roles: { label: "Column roles" },
  header_rows: { label: "Header rows" },
  names_row: { label: "Row of column names" },
  fill_down: { label: "Forward-fill empty ids" },
  drop_rows: { label: "Drop the rows" },
  drop_columns: { label: "Drop the columns" },
  drop_lines: { label: "Drop the file’s lines" },
  keep_rows: { label: "Keep the rows" },
  keep_columns: { label: "Keep the columns" },
  percent: { label: "51% is 51" },
  kinds: { label: "Read as" },
  missing_in: { label: "Missing-value codes, by column" },
  multiline: { label: "Quoted text may span lines" },
  y_columns: { label: "The ids and the value" },
  y_weights: { label: "Weight column" },
};
// The API has these options of Y at its top level, as it has each table's layout.
const TOP_LEVEL_OPTIONS = ["roles", "levels", "unlisted", "exposure", "y_columns", "y_weights"];

/** Convert the API's options to a flat object for each table, where `x_layout` is `x.layout`. */
export function splitReadOptions({ y, x, z, y_layout, x_layout, z_layout, ...topLevel }) {
  const addLayout = (options, layout) => ({ ...options, ...(layout && { layout }) });
  return {
    y: addLayout({ ...topLevel, ...y }, y_layout),
    x: addLayout(x, x_layout),
    z: addLayout(z, z_layout),
  };
}

/** The inverse of `splitReadOptions`, without the null values. */
export function joinReadOptions(optionsByTable) {
  const joined = { y: {}, x: {}, z: {} };
  for (const [table, options] of entries(optionsByTable)) {
    for (const [name, value] of entries(options)) {
      if (name === "layout") joined[`${table}_layout`] = value;
      else (TOP_LEVEL_OPTIONS.includes(name) ? joined : joined[table])[name] = value;
    }
  }
  return JSON.parse(JSON.stringify(joined, (_, value) => value ?? undefined));
}

function getSpec(table, name) {
  const layoutName = table === "y" ? "y_layout" : "side_layout";
  return OPTIONS[name === "layout" ? layoutName : name] ?? { label: name };
}

/** Return the name and the label of each option of `table` that has a field. */
export function listOptionFields(table) {
  return entries(OPTIONS)
    .filter(
      ([, { choices, type, tables }]) => (choices || type) && (tables?.includes(table) ?? true),
    )
    .map(([name, { label }]) => [name.endsWith("_layout") ? "layout" : name, label]);
}

/** `path` is an option's name in the API, such as `x_layout`, `y.missing` or `y.missing.q1`. */
export function getOptionLabel(path) {
  const [name] = path.replace(/^[yxz]\./, "").split(".");
  return getSpec("y", /^[xz]_layout$/.test(name) ? "side_layout" : name).label;
}

/** Render a button for each of a problem's or a note's `answers`. */
export function renderSuggestions(answers, onSelect, className) {
  return answers.map(({ reading }) =>
    renderButton(describeSuggestion(reading), () => onSelect(reading), className),
  );
}

function describeSuggestion(readOptions) {
  return entries(splitReadOptions(readOptions))
    .flatMap(([table, options]) =>
      entries(options).map(([name, value]) => {
        const { label, choices = [] } = getSpec(table, name);
        if (name === "roles") return `Read ${formatRoles(value)}`;
        return `${label}: ${new Map(choices).get(value) ?? formatValue(value)}`;
      }),
    )
    .join(", ");
}

function formatValue(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (Array.isArray(value)) return value.join(", ") || "none";
  if (typeof value !== "object") return String(value);
  return entries(value)
    .map(([name, entry]) => `${name} as ${formatValue(entry)}`)
    .join("; ");
}

function formatRoles(roles) {
  const namesByRole = Object.groupBy(Object.keys(roles), (name) => roles[name]);
  const formatNames = (names) => {
    const omittedCount = names.length - MAX_LISTED_NAMES;
    if (omittedCount < 2) return names.join(", ");
    return `${names.slice(0, MAX_LISTED_NAMES).join(", ")} and ${omittedCount} more`;
  };
  return entries(ROLE_LABELS)
    .filter(([role]) => namesByRole[role])
    .map(([role, label]) => {
      const names = namesByRole[role].map((name) => (name === "*" ? "the rest" : name));
      return `${formatNames(names)} as ${label}`;
    })
    .join("; ");
}

/** `columns` are those of the file's head. `onChange` receives the option's new value. */
export function renderOptionControl(table, name, value, columns, onChange) {
  const { type, hint = "", ...spec } = getSpec(table, name);
  const hasColumnChoices = type === "column" && columns.length > 0;
  const choices = hasColumnChoices ? columns.map(({ key, name }) => [key, name]) : spec.choices;
  if (choices) {
    const allChoices = [INFER_CHOICE, ...choices];
    if (!new Map(allChoices).has(value)) allChoices.push([value, formatValue(value)]);
    return renderSelect(allChoices, value, onChange);
  }
  return h("input", {
    type: type === "number" ? "number" : "text",
    min: 0,
    placeholder: hint,
    value: value === null || value.length === 0 ? "" : formatValue(value),
    onchange: ({ target }) => onChange(parseValue(type, target.value)),
  });
}

function parseValue(type, text) {
  if (type === "list") return text ? text.split(",").map((item) => item.trim()) : [];
  if (!text) return null;
  return type === "number" ? Number(text) : text;
}

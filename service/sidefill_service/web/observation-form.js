// New measurements, typed or in a file, and a fit that starts from the current one.

import { ProblemError, createDataset, createJob, deleteDataset, loadJson } from "./api.js";
import { $, h, onSubmit, patch, renderItems, renderRow, renderTable } from "./dom.js";
import { FileSource, assignTables, buildFormData, renderFileSlot } from "./files.js";
import { capitalize, formatInteger } from "./format.js";
import { getJobName, watchJob } from "./job-list.js";
import { showError } from "./messages.js";
import { getRankingCriteria } from "./ranking.js";
import { joinReadOptions, renderSuggestions, splitReadOptions } from "./read-options.js";
import { findings, getJobPath, onJobChange, summary } from "./result-state.js";
import { Task, registerRenderer, requestRender } from "./scheduler.js";

const SUGGESTION_COUNT = 4;
const VALUE_INDEX = 2;
const MAX_NAME_LENGTH = 180;
const NAME_SUFFIX = ", with more values";

const form = $("#observation-form");
const suggestions = new Task();
/** Its result is a data set whose new labels await confirmation. */
const submission = new Task();
let state = createState();

function createState() {
  return {
    entries: [createEntry()],
    sources: {},
    readOptions: {},
    overview: null,
    appliedSuggestions: null,
  };
}

/** `cells` are the row id, the column id, the value and any context. */
function createEntry(cells = []) {
  return { key: String(Math.random()), cells, isReplaceable: cells.length > 0 };
}

/** Any edit withdraws the confirmation, since that was for other data. */
function cancelSubmission() {
  deleteDataset(submission.result?.id);
  submission.reset();
}

addEventListener("pagehide", cancelSubmission);
onJobChange(() => {
  cancelSubmission();
  suggestions.reset();
  state = createState();
});

registerRenderer(() => {
  if (findings.result) state.overview = findings.result;
  form.hidden = !state.overview;
  if (form.hidden) return;
  loadSuggestions();
  $("#suggestion-note").hidden = !suggestions.result?.rows.length;
  patch($("#entries"), renderEntries());
  patch($(".file-slots", form), listTables().map(renderSlot));
  showError($(".error", form), submission.error);
  const answers = submission.error?.problem?.answers ?? [];
  patch($("#observation-suggestions"), renderSuggestions(answers, applySuggestion, "secondary"));
  const newLabels = submission.result?.preview.new_labels ?? [];
  $("#new-labels").hidden = !newLabels.length;
  patch($("#new-labels ul"), renderItems(newLabels.map(describeNewLabels)));
  $("[type=submit]", form).ariaDisabled = String(submission.isPending);
});

function loadSuggestions() {
  const criteria = getRankingCriteria();
  if (state.overview.purpose === "fill") {
    suggestions.runIfChanged("none", () => null);
  } else {
    const goal = criteria && { goal: "best", ...criteria };
    loadJson(suggestions, getJobPath("next", { ...goal, limit: SUGGESTION_COUNT }));
  }
  if (suggestions.result === state.appliedSuggestions) return;
  state.appliedSuggestions = suggestions.result;
  const { rows = [], columns } = suggestions.result ?? {};
  state.entries = [
    ...rows.map((row, index) => createEntry([row, columns[index]])),
    ...state.entries.filter(({ isReplaceable }) => !isReplaceable),
  ];
}

function renderEntries() {
  const { names, needs } = state.overview;
  const titles = [names.row, names.column, names.value, ...needs].map(capitalize);
  const renderInput = (entry, ariaLabel, index) =>
    h("input", {
      ariaLabel,
      autocomplete: "off",
      value: entry.cells[index] ?? "",
      onfocus: () => (entry.isReplaceable = false),
      oninput: ({ target }) => {
        entry.cells[index] = target.value;
        cancelSubmission();
      },
    });
  const rows = state.entries.map((entry) => {
    const cells = titles.map((title, index) => h("td", {}, renderInput(entry, title, index)));
    return h("tr", { key: entry.key }, cells);
  });
  return renderTable(renderRow(titles.map((title) => h("th", { scope: "col" }, title))), rows);
}

const listTables = () => ["y", ...["x", "z"].filter((table) => summary.result.job.files[table])];

function renderSlot(table) {
  const { rows, columns } = state.overview.names;
  const titles = {
    y: "Or a file of new values",
    x: `Covariates of new ${rows}`,
    z: `Covariates of new ${columns}`,
  };
  return renderFileSlot({
    name: table,
    title: titles[table],
    hint: "in the layout of the original file",
    source: state.sources[table],
    onChange: (source) => setSources({ [table]: source }),
  });
}

function setSources(sources) {
  Object.assign(state.sources, sources);
  state.readOptions = {};
  cancelSubmission();
}

function applySuggestion(readOptions) {
  for (const [table, options] of Object.entries(splitReadOptions(readOptions))) {
    state.readOptions[table] = { ...state.readOptions[table], ...options };
  }
  form.requestSubmit();
}

/** `targetTable` is the slot that the files were dropped on, if any. */
export function dropObservationFiles(sources, targetTable) {
  if (sources.length === 1) setSources({ [targetTable ?? "y"]: sources[0] });
  else setSources(assignTables(sources, listTables()));
}

function describeNewLabels({ kind, name, count, labels }) {
  const { names } = state.overview;
  const subject = name ?? names[count > 1 ? `${kind}s` : kind];
  const items = labels.map(({ label, similar }) =>
    similar ? `“${label}” (did you mean “${similar}”?)` : `“${label}”`,
  );
  if (count > labels.length) items.push(`and ${formatInteger(count - labels.length)} more`);
  return `New ${subject}: ${items.join(", ")}`;
}

function collectSources(job) {
  const records = state.entries
    .map(({ cells }) => cells)
    .filter((cells) => cells[VALUE_INDEX]?.trim());
  if (Boolean(state.sources.y) === records.length > 0) throw new ProblemError("one-source");
  if (state.sources.y) return state.sources;
  const header = ["row", "column", "value", ...state.overview.needs];
  const quote = (text = "") => `"${text.replaceAll('"', '""')}"`;
  const lines = [header, ...records].map((cells) => header.map((_, index) => quote(cells[index])));
  // The new data set takes the name of this file.
  const file = new File([lines.join("\n")], job.files.y ?? "added.csv");
  return { ...state.sources, y: new FileSource(file) };
}

async function startFit(datasetId, job) {
  const baseName = getJobName(job).replace(NAME_SUFFIX, "").slice(0, MAX_NAME_LENGTH);
  const newJob = await createJob(datasetId, { start_from: job.id, name: baseName + NAME_SUFFIX });
  watchJob(newJob.id);
}

onSubmit(form, () => {
  if (submission.isPending) return;
  cancelSubmission();
  submission.run(async (signal) => {
    const { job } = summary.result;
    const body = await buildFormData(collectSources(job));
    body.set("reading", JSON.stringify(joinReadOptions(state.readOptions)));
    const path = `v1/datasets/${job.dataset_id}/observations`;
    const dataset = await createDataset(path, body, signal, job.dataset_id);
    if (dataset.preview.new_labels.length) return dataset;
    await startFit(dataset.id, job);
  });
});

$("#confirm-labels").onclick = () =>
  submission.runExclusive(async () => {
    const { id } = submission.result;
    submission.result = null;
    await startFit(id, summary.result.job);
  });

$("#add-entry").onclick = () => {
  state.entries.push(createEntry());
  requestRender(() => $("#entries tbody tr:last-child input").focus());
};

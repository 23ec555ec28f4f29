// The three steps of a new fit: add files, check how they were parsed, and start the fit.

import { $, onSubmit, patch, renderButton, renderItems } from "./dom.js";
import { TABLE_NAMES, renderFileSlot } from "./files.js";
import { watchJob } from "./job-list.js";
import { describeError, showError, showMessage } from "./messages.js";
import { getOptionLabel, renderSuggestions } from "./read-options.js";
import { registerRenderer, requestRender } from "./scheduler.js";
import { TABLE_TITLES, renderTablePreview } from "./table-preview.js";
import {
  applySuggestion,
  clearUpload,
  getSuggestedArrangement,
  listSources,
  loadExample,
  reading,
  rearrangeTables,
  resetOptions,
  setFiles,
  submission,
  submitUpload,
  upload,
} from "./upload-state.js";

const MAX_BOUND = 1e100;
const SLOT_HINTS = {
  y: "such as yields, with a row for each variety and a column for each site",
  x: "optional, such as each variety’s height or markers",
  z: "optional, such as each site’s rain and soil",
};

const fitForm = $("#fit-form");
const getFileName = (table) => upload.tables[table].source?.name;

registerRenderer(() => {
  const { result: preview, error } = reading;
  patch($("#upload .file-slots"), TABLE_NAMES.map(renderSlot));
  patch($("#reading-status"), describeStatus());
  $("#clear").hidden = !listSources().length;

  $("#preview").hidden = !getFileName("y") && !error;
  const { message, buttons, failedTable } = error ? explainReadError(error) : {};
  showMessage($("#upload-error"), message);
  patch($("#suggestions"), buttons);
  const notes = preview?.remarks.map((note) => renderIssue(note, true));
  patch($("#notes"), renderItems(notes ?? []));
  const renderTable = (table) => renderTablePreview(table, preview?.[table], table === failedTable);
  patch($("#tables"), TABLE_NAMES.map(renderTable));
  patch($("#preview-actions"), renderPreviewActions());

  fitForm.hidden = !getFileName("y");
  $("[type=submit]", fitForm).ariaDisabled = String(submission.isPending);
  showError($(".error", fitForm), submission.error);
});

function renderSlot(table) {
  return renderFileSlot({
    name: table,
    title: TABLE_TITLES[table],
    hint: SLOT_HINTS[table],
    source: upload.tables[table].source,
    onChange: (source) => setFiles({ [table]: source }),
  });
}

function describeStatus() {
  if (reading.isPending) return "Reading…";
  if (reading.result) return "Read. Check it below.";
  return listSources().length && !getFileName("y") ? "Add the table of values too." : "";
}

/** Return the error's message, the buttons that resolve it, and the table that it is about. */
function explainReadError(error) {
  const arrangement = getSuggestedArrangement(error);
  if (arrangement) {
    const moves = Object.entries(arrangement)
      .filter(([target, origin]) => target !== origin && getFileName(origin))
      .map(([target, origin]) => `${getFileName(origin)} under “${TABLE_TITLES[target]}”`);
    return {
      message: `The ids show where the files belong: ${moves.join(", and ")}.`,
      buttons: renderButton("Move the files", () => rearrangeTables(arrangement), "secondary"),
    };
  }
  const { remark, answers = [] } = error.problem ?? {};
  if (!remark) return { message: describeError(error) };
  return {
    message: renderIssue(remark, false),
    buttons: renderSuggestions(answers, applySuggestion, "secondary"),
    failedTable: remark.table ?? "y",
  };
}

/** A note's suggestions follow their questions, while an error's are shown below it. */
function renderIssue({ table, parts }, hasInlineSuggestions) {
  const contents = parts.map(({ text, option, answers }) => [
    `${text} `,
    option && !answers.length && `Use “${getOptionLabel(option)}” below. `,
    hasInlineSuggestions && renderSuggestions(answers, applySuggestion, "link"),
  ]);
  return [table && (getFileName(table) ?? TABLE_TITLES[table]), contents];
}

function renderPreviewActions() {
  const renderSwapButton = (first, second) =>
    renderButton(`Swap “${TABLE_TITLES[first]}” and “${TABLE_TITLES[second]}”`, () =>
      rearrangeTables({ [first]: second, [second]: first }),
    );
  const sideTables = ["x", "z"].filter(getFileName);
  const hasOverrides = Object.values(upload.tables).some(
    ({ overrides }) => Object.keys(overrides).length,
  );
  return [
    hasOverrides && renderButton("Undo my corrections", resetOptions),
    sideTables.map((table) => renderSwapButton("y", table)),
    sideTables.length && renderSwapButton("x", "z"),
  ];
}

function buildFitOptions({ low, high, draws, seed, ...choices }) {
  const options = Object.fromEntries(Object.entries(choices).filter(([, value]) => value));
  if (draws) options.draws = Number(draws);
  if (seed) options.seed = Number(seed);
  if (low || high) options.bounds = [Number(low || -MAX_BOUND), Number(high || MAX_BOUND)];
  return options;
}

onSubmit(fitForm, ({ name, ...fields }) =>
  submission.runExclusive(async (signal) => {
    const job = await submitUpload(
      { name: name || null, options: buildFitOptions(fields) },
      signal,
    );
    if (job) await watchJob(job.id);
    else requestRender(() => $("#preview-title").focus());
  }),
);

$("#example").onclick = loadExample;
$("#clear").onclick = () => {
  clearUpload();
  $("#upload input").focus();
};

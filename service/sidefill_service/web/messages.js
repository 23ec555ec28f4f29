// The wording of errors and warnings. The service's own advice names routes and options, so the
// page selects its advice by the problem's type or the issue's code.

import { patch } from "./dom.js";
import { capitalize } from "./format.js";
import { getOptionLabel } from "./read-options.js";

const TRY_LATER = "The service cannot do this at the moment. Try again later.";
const DATA_DELETED = "The data of this fit have been deleted. Upload the whole table again.";
const MESSAGES_BY_TYPE = {
  network: "The service cannot be reached.",
  "one-source": "Either type some values or choose a file of them.",
  "no-key": "This key is not valid.",
  "foreign-origin": "The service does not accept requests from this address.",
  "no-job": "There is no fit at this address. It may have been deleted.",
  "no-dataset": DATA_DELETED,
  "no-file": DATA_DELETED,
  "not-ended": "This fit has not finished. “All fits” shows its progress.",
  cancelled: "This fit was cancelled, so it has no result.",
  ended: "This fit has already finished.",
  "in-use": "Another fit that has not finished starts from this one. Wait for it, or cancel it.",
  "queue-full": "You have too many fits queued. Wait for one to finish, or cancel one.",
  "too-large": "This table is too large for that, under the service’s limits.",
  "too-much-work": "This table is too large for that. The CSV files have all of its values.",
  "out-of-memory": "This table needs more memory than the service allows.",
  "fit-too-large": "This fit would need more memory than the service allows. Use a smaller table.",
  "disk-full": "The service’s disk is full. Delete some fits.",
  "damaged-file": "The stored copy of this fit is damaged. Fit the table again.",
};

const JOB_FAILURES_BY_CODE = {
  chain_failed: "The sampler failed. Fit again with the default options.",
  file_damaged: "Its stored data are damaged. Upload the table again.",
  file_missing: DATA_DELETED,
  storage_failed: TRY_LATER,
  out_of_memory: "It needed more memory than the service has. Use a smaller table.",
  time_limit_exceeded:
    "It took longer than the service allows. Use a smaller table or fewer draws.",
  worker_lost: "The worker died in every attempt. Try again later.",
};

const BOUND_LABELS = "“Lowest possible value” and “Highest possible value”";
const MISSING_LABEL = `“${getOptionLabel("missing")}”`;
const CORRECT_READING = "To change this, fit the table again, and see “Check how it was parsed”.";
const ADVICE_BY_CODE = {
  absent_zeros: CORRECT_READING,
  possible_summary: CORRECT_READING,
  possible_missing_code: `If so, fit the table again with it under ${MISSING_LABEL}.`,
  exposure: `To compare rates, fit the table again with “${getOptionLabel("exposure")}”.`,
  informative_missingness: "If so, set “Missing values are” and fit again.",
  missing_covariates: "Correct any that is misspelled. For a new id, add a file of its covariates.",
  value_outside_bounds: `Widen ${BOUND_LABELS}, or list the value under ${MISSING_LABEL}.`,
  value_outside_support: "Correct the value, or change “Likelihood family”.",
};
const MESSAGES_BY_CODE = {
  unsupported_by_model: "This “Model” does not support the table or the other options. Use auto.",
  unknown_id: "The address names a check or a filter that this fit does not have.",
};
const MESSAGES_BY_POINTER = {
  "/name": "The name must be one line of text.",
  "/options/bounds": `${BOUND_LABELS} must be in that order.`,
  "/options/draws": "“Draws” is out of range.",
  "/options/seed": "“Seed” is out of range.",
};

/** Return an issue's message, followed by the page's advice or else by its own. */
export function describeIssue({ code, message, suggestions }) {
  const advice = suggestions.length ? (ADVICE_BY_CODE[code] ?? suggestions) : [];
  return [message, advice].flat().join(" ");
}

export const describeJobFailure = (job) => JOB_FAILURES_BY_CODE[job.error_code] ?? job.error;

export function describeError({ type, problem, message }) {
  if (!problem) return `The page failed: ${message}`;
  if (type === "file-changed") {
    return `${problem.fileName} has changed or moved since you chose it. Choose it again.`;
  }
  if (type === "failed") return `This fit failed. ${describeJobFailure(problem.job)}`;
  if (type === "bad-input") return describeInputError(problem);
  return MESSAGES_BY_TYPE[type] ?? TRY_LATER;
}

function describeInputError({ code, detail, issue, remark, errors = [] }) {
  // The first part of a remark continues a table's name.
  if (remark) return capitalize(remark.parts[0].text.replace(/^: /, ""));
  const fieldMessages = errors.map(describeFieldError).filter(Boolean);
  if (fieldMessages.length) return fieldMessages.join(" ");
  return issue ? describeIssue(issue) : (MESSAGES_BY_CODE[code] ?? detail);
}

function describeFieldError({ pointer, code }) {
  if (code !== "invalid_argument") return null;
  const [, parent, ...path] = pointer.split("/");
  if (parent === "reading") return `“${getOptionLabel(path.join("."))}” is not valid.`;
  return Object.entries(MESSAGES_BY_POINTER).find(([prefix]) => pointer.startsWith(prefix))?.[1];
}

export function showMessage(element, content) {
  patch(element, content);
  element.hidden = !content;
}

export function showError(element, error) {
  showMessage(element, error && describeError(error));
}

// The state of one job's result. The user's choices are in the URL, so that a reload, a bookmark
// and every download give the same rankings.

import { ProblemError, fetchJson, formatQuery, loadJson } from "./api.js";
import { Task, requestRender } from "./scheduler.js";

const RESULT_URL_PATTERN = /^#fit\/(\w+)(?:\?(.*))?$/;
const LIST_CHOICES = ["against", "over", "weights"];
const SCALAR_CHOICES = ["purpose", "side", "order"];

const resetCallbacks = [];

/** Its result has the job and the fit's summary. */
export const summary = new Task();
export const findings = new Task();
export const route = { jobId: null, choices: {} };

export const getJobPath = (endpoint, parameters = {}) =>
  `v1/jobs/${route.jobId}/${endpoint}?${formatQuery(parameters)}`;

/** `reset` is called whenever another job, or none, is opened. */
export function onJobChange(reset) {
  resetCallbacks.push(reset);
}

/** Unlike an assignment to `location.hash`, this changes the view before it returns. */
export function navigate(hash) {
  if (hash === location.hash) return;
  history.pushState(null, "", hash || "#");
  dispatchEvent(new Event("hashchange"));
}

export function readRoute() {
  const [, jobId = null, query] = RESULT_URL_PATTERN.exec(location.hash) ?? [];
  const parameters = new URLSearchParams(query);
  route.choices = {};
  for (const name of [...SCALAR_CHOICES, ...LIST_CHOICES]) {
    if (!parameters.has(name)) continue;
    const values = parameters.getAll(name);
    route.choices[name] = LIST_CHOICES.includes(name) ? values : values[0];
  }
  if (jobId !== route.jobId) {
    route.jobId = jobId;
    summary.reset();
    findings.reset();
    for (const reset of resetCallbacks) reset();
    if (jobId) summary.run((signal) => fetchSummary(jobId, signal));
  }
  requestRender();
}

async function fetchSummary(jobId, signal) {
  const job = await fetchJson(`v1/jobs/${jobId}`, { signal });
  if (job.status === "failed") throw new ProblemError("failed", { job });
  return { job, fit: await fetchJson(getJobPath("result"), { signal }) };
}

/** A choice that is null returns to its default. */
export function setChoices(changes) {
  const query = formatQuery({ ...route.choices, ...changes });
  history.replaceState(null, "", `#fit/${route.jobId}${query && `?${query}`}`);
  readRoute();
}

export const getOrder = () => route.choices.order ?? "highest";

export const getPurpose = () =>
  route.choices.purpose ?? findings.result?.purpose ?? summary.result?.fit.purpose;

export function loadFindings() {
  // The page shows the order, so the findings need not say that it was assumed.
  const path = getJobPath("findings", { ...route.choices, order: getOrder() });
  if (summary.result) loadJson(findings, path);
}

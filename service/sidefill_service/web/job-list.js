// The list of jobs, which is polled while it is visible.

import { fetchJson, sendRequest, session } from "./api.js";
import { $, h, patch, renderButton } from "./dom.js";
import { describeIssue, describeJobFailure, showError } from "./messages.js";
import { navigate } from "./result-state.js";
import { Task, registerRenderer, requestRender } from "./scheduler.js";

const PAGE_SIZE = 15;
const MAX_JOB_COUNT = 500;
const ACTIVE_POLL_MS = 500;
const IDLE_POLL_MS = 5000;
const TRUST_LABELS = {
  good: "passed its checks",
  caution: "use with caution",
  poor: "do not rely on it",
};

const listing = new Task({ isBackground: true });
const action = new Task();
let jobLimit = PAGE_SIZE;
let jobPage = null; // It outlasts a failed poll.
let pollTimer;
let watchedJobId = null; // Its result opens when it succeeds.

export const getJobName = (job) => job.name ?? job.files.y ?? "Unnamed fit";

const isActive = ({ status }) => status === "queued" || status === "running";

async function pollJobs() {
  clearTimeout(pollTimer);
  listing.run((signal) => fetchJson(`v1/jobs?limit=${jobLimit}`, { signal }));
  await listing.waitUntilIdle();
  if ($("#home").hidden || session.isKeyRequired) return;
  const jobs = listing.result?.items ?? [];
  clearTimeout(pollTimer);
  pollTimer = setTimeout(pollJobs, jobs.some(isActive) ? ACTIVE_POLL_MS : IDLE_POLL_MS);
  if (jobs.some(({ id, status }) => id === watchedJobId && status === "succeeded")) {
    const isEditing = document.activeElement.closest("#upload, #preview, #fit-form");
    if (!isEditing) navigate(`#fit/${watchedJobId}`);
    watchedJobId = null;
  }
}

export const refreshJobs = () => action.run(pollJobs);

/** Show the list, and open the job's result once there is one. */
export async function watchJob(id) {
  watchedJobId = id;
  navigate("");
  requestRender(() => $("#jobs-title").focus());
  await pollJobs();
}

export function unwatchJob() {
  watchedJobId = null;
}

function changeJob(path, method) {
  action.run(async () => {
    await sendRequest(`v1/jobs/${path}`, { method });
    await pollJobs();
  });
}

registerRenderer(() => {
  jobPage = listing.result ?? jobPage;
  const { items: jobs = [], next_cursor: nextCursor } = jobPage ?? {};
  patch($("#jobs"), jobs.map(renderJob));
  $("#no-jobs").hidden = !jobPage || jobs.length > 0;
  $("#older-jobs").hidden = !nextCursor || jobLimit === MAX_JOB_COUNT;
  showError($("#jobs-error"), action.error ?? listing.error);
});

function renderJob(job) {
  const { id, status, verdict } = job;
  const dateFormat = { dateStyle: "medium", timeStyle: "short" };
  const createdAt = new Date(job.created_at).toLocaleString([], dateFormat);
  const progressBar = h("progress", { value: job.progress.fraction, ariaLabel: "Progress" });
  const cancelJob = () => changeJob(`${id}/cancel`, "POST");
  const deleteJob = () => confirm("Delete this fit and its result?") && changeJob(id, "DELETE");
  return h(
    "li",
    { key: id, className: verdict?.trust ?? status },
    h("div", {}, h("strong", {}, getJobName(job)), h("small", {}, createdAt)),
    h(
      "div",
      {},
      h("span", { className: "status" }, TRUST_LABELS[verdict?.trust] ?? status),
      status === "running" && progressBar,
      h("small", {}, describeJob(job)),
    ),
    h(
      "div",
      { className: "actions" },
      status === "succeeded" && h("a", { href: `#fit/${id}` }, "View the result"),
      isActive(job) ? renderButton("Cancel", cancelJob) : renderButton("Delete", deleteJob),
    ),
  );
}

function describeJob(job) {
  const { status, verdict, progress } = job;
  if (status === "queued") return progress.stage !== status && progress.stage;
  if (status === "failed") return describeJobFailure(job);
  if (status !== "running") {
    return verdict?.trust !== "good" && verdict?.issues.slice(0, 1).map(describeIssue);
  }
  const elapsed = Math.max(Math.round((Date.now() - new Date(job.started_at)) / 1000), 0);
  const remaining = progress.seconds_left
    ? `about ${Math.ceil(progress.seconds_left)} s left`
    : "time left not yet known";
  return `${progress.stage}: ${elapsed} s elapsed, ${remaining}`;
}

$("#older-jobs").onclick = () => {
  jobLimit = Math.min(2 * jobLimit, MAX_JOB_COUNT);
  refreshJobs();
};

// The page uses the same HTTP API as any other client.

import { requestRender } from "./scheduler.js";

const KEY_PATTERN = /^[!-~]+$/;

export const session = { apiKey: sessionStorage.getItem("key"), isKeyRequired: false };

/** An RFC 9457 problem. `type` is the last part of its URN, or the name of a client-side error. */
export class ProblemError extends Error {
  constructor(type, problem = {}) {
    super(problem.detail);
    this.type = type;
    this.problem = problem;
  }
}

export async function sendRequest(path, { apiKey = session.apiKey, headers, ...options } = {}) {
  // `fetch` would reject a header that is not Latin-1 as if the network had failed.
  if (apiKey !== null && !KEY_PATTERN.test(apiKey)) throw rejectKey();
  const authorization = apiKey && { Authorization: `Bearer ${apiKey}` };
  const response = await fetch(path, {
    ...options,
    headers: { ...headers, ...authorization },
  }).catch(() => {
    throw new ProblemError("network");
  });
  if (response.ok) return response;
  if (response.status === 401) throw rejectKey();
  // A proxy's error is not JSON.
  const problem = await response.json().catch(() => ({}));
  const fallbackType = response.status === 413 ? "too-large" : "unavailable";
  throw new ProblemError(problem.type?.split(":").at(-1) ?? fallbackType, problem);
}

function rejectKey() {
  session.isKeyRequired = true;
  requestRender();
  return new ProblemError("no-key");
}

export const fetchJson = async (path, options) => (await sendRequest(path, options)).json();

/** Load `path` into `task`, unless that is the path that it has. */
export function loadJson(task, path) {
  task.runIfChanged(path, (signal) => fetchJson(path, { signal }));
}

/** An array repeats its parameter, and null omits it. */
export function formatQuery(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => [name, value]),
  );
  return String(new URLSearchParams(pairs));
}

/** Upload `body` to `path`, and return the new data set's id and preview. */
export async function createDataset(path, body, signal, baseId = null) {
  // The upload is not aborted, since only its response says which data set to delete.
  const { id } = await fetchJson(`${path}?temporary=true`, { method: "POST", body });
  try {
    const query = formatQuery({ base: baseId });
    const preview = await fetchJson(`v1/datasets/${id}/preview?${query}`, { signal });
    signal.throwIfAborted();
    return { id, preview };
  } catch (error) {
    deleteDataset(id);
    throw error;
  }
}

/** A failure is ignored, since a temporary data set expires by itself. */
export function deleteDataset(id) {
  if (id) sendRequest(`v1/datasets/${id}`, { method: "DELETE", keepalive: true }).catch(() => {});
}

/** The job takes over the data set, which is deleted if the job is rejected. */
export async function createJob(datasetId, fields) {
  const body = JSON.stringify({ dataset_id: datasetId, ...fields });
  const headers = { "Content-Type": "application/json" };
  try {
    return await fetchJson("v1/jobs", { method: "POST", headers, body });
  } catch (error) {
    deleteDataset(datasetId);
    throw error;
  }
}

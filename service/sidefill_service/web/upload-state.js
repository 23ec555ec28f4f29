// The upload form's state. Each action changes `upload.tables` and then reads the files again, so
// a response never overwrites a change that the user made while it was pending.

import { createDataset, createJob, deleteDataset, sendRequest } from "./api.js";
import { $ } from "./dom.js";
import { FileSource, TABLE_NAMES, assignTables, buildFormData } from "./files.js";
import { joinReadOptions, splitReadOptions } from "./read-options.js";
import { Task } from "./scheduler.js";

const DEBOUNCE_MS = 150;
const SAMPLE_BYTES = 4000;
const SAMPLE_LINE_COUNT = 8;
const EXAMPLE_FILES = { y: "yields.csv", x: "varieties.csv", z: "sites.csv" };

/** Its result is the data set's preview. */
export const reading = new Task();
export const submission = new Task();
export let upload = createUpload();

function createTable(source = null) {
  return {
    source,
    overrides: {}, // The user's reading options, in which null means "infer it".
    inferred: {}, // The options of the last successful read.
    head: null, // The file's first rows, as the service last parsed them.
    sampleLines: [],
  };
}

function createUpload() {
  return {
    tables: { y: createTable(), x: createTable(), z: createTable() },
    datasetId: null, // The previewed data set, until a job owns it.
    fittedDatasetId: null,
    usedSources: [], // The files of the last fit or of the example.
    isArrangementInferred: false, // The page chose the slots, and so may correct them.
  };
}

const mapTables = (select) =>
  Object.fromEntries(TABLE_NAMES.map((name) => [name, select(upload.tables[name])]));

export const listSources = () =>
  TABLE_NAMES.map((name) => upload.tables[name].source).filter(Boolean);

export function getOption(table, name) {
  const { overrides, inferred } = upload.tables[table];
  return name in overrides ? overrides[name] : (inferred[name] ?? null);
}

function discardDataset() {
  deleteDataset(upload.datasetId);
  upload.datasetId = null;
}

addEventListener("pagehide", discardDataset);

function readFiles() {
  discardDataset();
  upload.fittedDatasetId = null;
  if (!submission.isPending) submission.reset();
  if (!upload.tables.y.source) return reading.reset();
  return reading.run(async (signal) => {
    await new Promise((resolve) => setTimeout(resolve, DEBOUNCE_MS));
    signal.throwIfAborted();
    try {
      return await previewFiles(signal);
    } catch (error) {
      signal.throwIfAborted();
      storeHeads(error.problem?.heads);
      const arrangement = getSuggestedArrangement(error);
      if (arrangement && upload.isArrangementInferred) rearrangeTables(arrangement);
      throw error;
    }
  });
}

async function previewFiles(signal) {
  const body = await buildFormData(mapTables(({ source }) => source));
  for (const [name, file] of body) {
    const sampleLines = await readSampleLines(file);
    signal.throwIfAborted();
    upload.tables[name].sampleLines = sampleLines;
  }
  body.set("reading", JSON.stringify(joinReadOptions(mapTables(({ overrides }) => overrides))));
  const { id, preview } = await createDataset("v1/datasets", body, signal);
  upload.datasetId = id;
  storeHeads(preview.heads);
  for (const [name, options] of Object.entries(splitReadOptions(preview.reading))) {
    upload.tables[name].inferred = options;
  }
  return preview;
}

function storeHeads(heads = {}) {
  for (const [name, head] of Object.entries(heads)) upload.tables[name].head = head;
}

async function readSampleLines(file) {
  const text = await file.slice(0, SAMPLE_BYTES).text();
  return text.includes("\0") ? [] : text.split(/\r\n?|\n/).slice(0, SAMPLE_LINE_COUNT);
}

export function clearUpload() {
  discardDataset();
  upload = createUpload();
  reading.reset();
  submission.reset();
  $("#fit-form").reset();
}

/** `sources` has a `FileSource`, or null to remove the file, under some tables' names. */
export function setFiles(sources) {
  if (sources.y && upload.usedSources.length) {
    // A new Y starts a new form, which keeps only the files that were added since.
    const added = mapTables(({ source }) => (upload.usedSources.includes(source) ? null : source));
    sources = { ...added, ...sources };
    clearUpload();
  }
  for (const [name, source] of Object.entries(sources)) upload.tables[name] = createTable(source);
  upload.isArrangementInferred = false;
  reading.reset();
  readFiles();
}

/** `targetTable` is the slot that the files were dropped on, if any. */
export function dropFiles(sources, targetTable) {
  if (sources.length === 1) {
    const [source] = sources;
    const hasSameName = (name) => upload.tables[name].source?.name === source.name;
    const table = targetTable ?? TABLE_NAMES.find(hasSameName);
    if (table) return setFiles({ [table]: source });
  }
  const isFull = listSources().length + sources.length > TABLE_NAMES.length;
  if (upload.usedSources.length || isFull) clearUpload();
  const freeTables = TABLE_NAMES.filter((name) => !upload.tables[name].source);
  setFiles(assignTables(sources, freeTables));
  upload.isArrangementInferred = true;
}

export function loadExample() {
  clearUpload();
  reading.run(async (signal) => {
    const sources = {};
    for (const [table, fileName] of Object.entries(EXAMPLE_FILES)) {
      const response = await sendRequest(`example/${table}.csv`, { signal });
      sources[table] = new FileSource(new File([await response.blob()], fileName));
    }
    setFiles(sources);
    upload.usedSources = listSources();
    $("#fit-form [name=name]").value = "Example: a simulated wheat trial";
  });
}

/** Return, under each slot's name, the slot whose file belongs there according to `error`. */
export function getSuggestedArrangement({ problem = {} }) {
  if (problem.code === "misplaced_tables") return problem.arrangement;
  const isSwapSuggested = problem.answers?.some(({ reading }) => "swap_sides" in reading);
  return isSwapSuggested ? { x: "z", z: "x" } : null;
}

export function rearrangeTables(arrangement) {
  const previous = { ...upload.tables };
  for (const [target, origin] of Object.entries(arrangement)) {
    // Y's options do not apply to a side table, nor the reverse.
    const keepsOptions = (target === "y") === (origin === "y");
    upload.tables[target] = keepsOptions ? previous[origin] : createTable(previous[origin].source);
  }
  upload.isArrangementInferred = false;
  reading.reset();
  readFiles();
}

export function setOptions(table, options) {
  const { overrides } = upload.tables[table];
  // Roles imply a layout, so the later choice replaces the earlier.
  if ("layout" in options) delete overrides.roles;
  else if ("roles" in options) delete overrides.layout;
  Object.assign(overrides, options);
  if (overrides.roles) reconcileRoles(overrides);
  readFiles();
}

export function applySuggestion(readOptions) {
  for (const [table, options] of Object.entries(splitReadOptions(readOptions))) {
    for (const [name, value] of Object.entries(options)) {
      // A suggestion for one column keeps the user's choices for the others.
      const previous = upload.tables[table].overrides[name];
      const canMerge = name !== "roles" && isMapping(value) && isMapping(previous);
      setOptions(table, { [name]: canMerge ? { ...previous, ...value } : value });
    }
  }
}

const isMapping = (value) => value !== null && typeof value === "object" && !Array.isArray(value);

export function resetOptions() {
  for (const table of Object.values(upload.tables)) table.overrides = {};
  readFiles();
}

const omitKey = (keys, key) => (keys ?? []).filter((other) => other !== key);

/** `axis` is "row" or "column", and `key` is a name or an index. */
export function setDropped(table, axis, key, isDropped) {
  const names = [`drop_${axis}s`, `keep_${axis}s`];
  const [target, origin] = isDropped ? names : names.toReversed();
  setOptions(table, {
    [origin]: omitKey(getOption(table, origin), key),
    [target]: [...omitKey(getOption(table, target), key), key],
  });
}

/** The other columns' roles are sent too, so that inference changes none of them. */
export function setRole(key, role) {
  const { overrides, head } = upload.tables.y;
  const options = { roles: { ...(overrides.roles ?? head.roles), [key]: role } };
  for (const name of ["drop_columns", "keep_columns"]) {
    if (overrides[name]) options[name] = omitKey(overrides[name], key);
  }
  setOptions("y", options);
}

/** Make `roles` agree with the columns that the user has dropped or kept. */
function reconcileRoles({ roles, drop_columns: dropped = [], keep_columns: kept = [] }) {
  for (const key of kept) if (roles[key] === "ignore") roles[key] = null;
  for (const key of dropped) if (Object.hasOwn(roles, key)) roles[key] = "ignore";
}

/** Return the new job, or null if the files cannot be read, in which case `reading` has why. */
export async function submitUpload(fields, signal) {
  await reading.waitUntilIdle();
  const unchanged = await Promise.all(listSources().map((source) => source.isUnchanged()));
  if (!upload.datasetId || unchanged.includes(false)) readFiles();
  await reading.waitUntilIdle();
  signal.throwIfAborted();
  const submitted = upload;
  const { datasetId } = submitted;
  if (!datasetId) return null;
  submitted.datasetId = null;
  const usedSources = listSources();
  const job = await createJob(datasetId, fields);
  Object.assign(submitted, { usedSources, fittedDatasetId: datasetId });
  return job;
}

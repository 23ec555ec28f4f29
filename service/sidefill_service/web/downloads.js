// The report and the downloads of a result.

import { sendRequest, session } from "./api.js";
import { $, h, patch, renderButton, renderItems } from "./dom.js";
import { takeChosenFile } from "./files.js";
import { describeIssue, showError } from "./messages.js";
import { getJobPath, getPurpose, onJobChange, route, summary } from "./result-state.js";
import { Task, registerRenderer } from "./scheduler.js";
import { upload } from "./upload-state.js";

const fileInput = $("#fitted-file");
/** Its result lists the issues of an imputed file. */
const download = new Task();

onJobChange(() => download.reset());

registerRenderer(() => {
  patch($("#downloads"), summary.result && renderDownloads(summary.result));
  patch($("#download-issues"), renderItems((download.result ?? []).map(describeIssue)));
  showError($("#download-error"), download.error);
});

function renderDownloads({ job, fit }) {
  const isFill = getPurpose() === "fill";
  const getButtonClass = (isPrimary) => (isPrimary ? "button" : "button secondary");
  const reportLink = {
    href: getJobPath("report", route.choices),
    className: getButtonClass(!isFill),
    target: "_blank",
    onclick: openReport,
  };
  const workbookPath = getJobPath("completed", { format: "xlsx", ...route.choices });
  const getCsvPath = (endpoint, statistic) => getJobPath(endpoint, { format: "csv", statistic });
  return [
    h("a", reportLink, "Open the report"),
    renderLink("Excel workbook", workbookPath, "sidefill.xlsx", getButtonClass(false)),
    job.files.y && renderButton("Your file, imputed", fillFittedFile, getButtonClass(isFill)),
    renderLink("Completed table (CSV)", getCsvPath("completed"), "completed.csv"),
    renderLink("Intervals (CSV)", getCsvPath("completed", "all"), "intervals.csv"),
    fit.n_suspects && renderLink("Outliers (CSV)", getCsvPath("suspects"), "suspects.csv"),
  ];
}

// A link can neither send the key nor show an error. It is followed only for a CSV file, which may
// be too large for memory, and only if there is no key.
function renderLink(text, href, fileName, className = "") {
  const onclick = (event) => {
    if (!session.apiKey && fileName.endsWith(".csv")) return;
    event.preventDefault();
    download.run(async () => saveResponse(await sendRequest(href), fileName));
  };
  return h("a", { key: text, href, download: fileName, className, onclick }, text);
}

async function saveResponse(response, fileName) {
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: fileName }).click();
}

function openReport(event) {
  if (!session.apiKey) return;
  event.preventDefault();
  const { href } = event.currentTarget;
  const tab = window.open(); // A browser allows this only during the click.
  download.run(async () => {
    try {
      tab.location = URL.createObjectURL(await (await sendRequest(href)).blob());
    } catch (error) {
      tab?.close();
      throw error;
    }
  });
}

// The service keeps only a file's values, so the file is sent again.
async function fillFittedFile() {
  const { source } = upload.tables.y;
  const isFitted = upload.fittedDatasetId === summary.result.job.dataset_id;
  if (isFitted && (await source.isUnchanged())) fillFile(source);
  else fileInput.click();
}

function fillFile(source) {
  const path = getJobPath("filled");
  download.run(async () => {
    const headers = { "Content-Type": "application/octet-stream" };
    const response = await sendRequest(path, {
      method: "POST",
      headers,
      body: await source.open(),
    });
    await saveResponse(response, source.name.replace(/(\.[^.]+)?(\.gz)?$/, "-filled$&"));
    return JSON.parse(response.headers.get("Sidefill-Issues"));
  });
}

fileInput.onchange = () => fileInput.files.length && fillFile(takeChosenFile(fileInput));

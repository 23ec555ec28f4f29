// The page has two views: the home view with the upload form and the jobs, and one job's result.

import "./sign-in.js";
import "./upload-view.js";
import "./result-view.js";
import "./downloads.js";
import "./matrix.js";

import { $ } from "./dom.js";
import { listDroppedFiles } from "./files.js";
import { refreshJobs, unwatchJob } from "./job-list.js";
import { dropObservationFiles } from "./observation-form.js";
import { navigate, readRoute, route } from "./result-state.js";
import { requestRender } from "./scheduler.js";
import { dropFiles } from "./upload-state.js";

function showRoute() {
  const previousJobId = route.jobId;
  readRoute();
  $("#home").hidden = Boolean(route.jobId);
  $("#result").hidden = !route.jobId;
  if (route.jobId !== previousJobId) scrollTo(0, 0);
  if (!route.jobId) return refreshJobs();
  unwatchJob();
  requestRender(() => $("#result-title").focus({ preventScroll: true }));
}

// By default, a dropped file would replace the page.
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  const sources = listDroppedFiles(event.dataTransfer);
  if (!sources.length) return;
  event.preventDefault();
  const slot = event.target.closest(".file-slot");
  const table = slot && $("input", slot).name;
  if (event.target.closest("#observation-form")) return dropObservationFiles(sources, table);
  navigate("");
  dropFiles(sources, table);
});

addEventListener("hashchange", showRoute);
showRoute();

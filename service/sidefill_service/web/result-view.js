// One job's result: the verdict, and the findings for its purpose.

import { $, h, patch, renderButton, renderItems } from "./dom.js";
import { getJobName } from "./job-list.js";
import { describeError, describeIssue, showMessage } from "./messages.js";
import {
  findings,
  getOrder,
  getPurpose,
  loadFindings,
  route,
  setChoices,
  summary,
} from "./result-state.js";
import { registerRenderer } from "./scheduler.js";
import { renderSection } from "./sections.js";

registerRenderer(() => {
  loadFindings();
  const { job, fit } = summary.result ?? {};
  const overview = findings.result;
  const placeholder = summary.error ? "This fit cannot be shown" : "Loading…";
  const title = job ? getJobName(job) : placeholder;
  patch($("#result-title"), title);
  document.title = route.jobId ? `${title} – sidefill` : "sidefill";
  patch($("#size"), overview?.size);
  showMessage($("#result-error"), renderError());

  // The findings of a very large table may be refused, and the rest is shown without them.
  $("#verdict").className = fit?.verdict.trust ?? "";
  patch($("#verdict"), fit && renderVerdict(fit.verdict, overview?.sentences ?? []));
  $("#choices").hidden = !fit;
  $("#choices [name=purpose]").value = getPurpose();
  $("#choices [name=order]").value = getOrder();
  $("#order-field").hidden = getPurpose() !== "choose";
  patch($("#choices .muted"), overview?.reason);
  showSections(overview?.sections ?? []);
});

/** The page's own ranking, which can be sorted and filtered, replaces that section. */
function showSections(sections) {
  const isRanking = ({ id }) => id === "ranking";
  const leadingCount = Math.max(sections.findIndex(isRanking), 0);
  const leading = sections.slice(0, leadingCount);
  const trailing = sections.slice(leadingCount).filter((section) => !isRanking(section));
  patch($("#leading-sections"), leading.map(renderSection));
  patch($("#trailing-sections"), trailing.map(renderSection));
}

function renderError() {
  const error = summary.error ?? findings.error;
  const names = Object.keys(route.choices);
  const resetChoices = () => setChoices(Object.fromEntries(names.map((name) => [name, null])));
  const canReset = findings.error && names.length;
  return (
    error && [`${describeError(error)} `, canReset && renderButton("Undo my choices", resetChoices)]
  );
}

function renderVerdict({ trust, headline, issues }, sentences) {
  const lists = [
    h("ul", { id: "sentences" }, renderItems(sentences)),
    h("ul", { id: "reasons" }, renderItems(issues.map(describeIssue))),
  ];
  return [h("strong", {}, headline), trust === "good" ? lists : lists.toReversed()];
}

$("#choices").onchange = ({ target }) => setChoices({ [target.name]: target.value });

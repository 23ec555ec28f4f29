// Files that the user has chosen or dropped, and the slots that show them.

import { ProblemError } from "./api.js";
import { h, renderButton } from "./dom.js";

export const TABLE_NAMES = ["y", "x", "z"];

/** A `File` becomes unreadable once it is edited on disk. Only a dropped one can be reopened. */
export class FileSource {
  #file;
  #entry;

  constructor(file, entry = null) {
    this.name = file.name;
    this.#file = file;
    this.#entry = entry;
  }

  async isUnchanged() {
    const firstByte = this.#file.slice(0, 1).arrayBuffer();
    return firstByte.then(() => true).catch(() => false);
  }

  /** Return a `File` with the current contents. */
  async open() {
    if (await this.isUnchanged()) return this.#file;
    if (this.#entry?.isFile) {
      const reopened = new Promise((resolve, reject) => this.#entry.file(resolve, reject));
      this.#file = await reopened.catch(() => this.#file);
      if (await this.isUnchanged()) return this.#file;
    }
    throw new ProblemError("file-changed", { fileName: this.name });
  }
}

/** `sources` has a `FileSource` or null under each table's name. */
export async function buildFormData(sources) {
  const body = new FormData();
  for (const [table, source] of Object.entries(sources)) {
    if (source) body.set(table, await source.open());
  }
  return body;
}

/** Empty the input, since choosing the file that it holds would fire no `change` event. */
export function takeChosenFile(input) {
  const [file] = input.files;
  input.value = "";
  return file && new FileSource(file);
}

export function listDroppedFiles({ items }) {
  return [...items]
    .filter(({ kind }) => kind === "file")
    .map((item) => new FileSource(item.getAsFile(), item.webkitGetAsEntry()));
}

/** Assign each source to the table that its name says, or else to the first of `freeTables`. */
export function assignTables(sources, freeTables) {
  const assigned = {};
  const unnamed = [];
  for (const source of sources) {
    const table = /^([yxz])\./i.exec(source.name)?.[1].toLowerCase();
    if (table && !assigned[table]) assigned[table] = source;
    else unnamed.push(source);
  }
  for (const table of freeTables) {
    if (!assigned[table] && unnamed.length) assigned[table] = unnamed.shift();
  }
  return assigned;
}

/** `onChange` receives a `FileSource`, or null when the file is removed. */
export function renderFileSlot({ name, title, hint, source, onChange }) {
  const onchange = ({ target }) => target.files.length && onChange(takeChosenFile(target));
  const label = h(
    "label",
    {},
    h("strong", {}, title),
    h("small", {}, hint),
    h("input", { type: "file", name, onchange }),
    h("span", { className: "choose" }, source ? "Choose again…" : "Choose a file…"),
  );
  const chosenFile =
    source &&
    h(
      "p",
      { className: "actions" },
      h("span", { className: "file-name" }, source.name),
      renderButton("Remove", () => onChange(null), "link", `Remove ${source.name}`),
    );
  return h("div", { key: name, className: "file-slot" }, label, chosenFile);
}

// Every change of state calls `requestRender`, and every asynchronous operation is a `Task`.
// <main> has aria-busy="true" until all tasks have ended and their results are rendered.

import { $ } from "./dom.js";

const CLICK_TIMEOUT_MS = 300;

const renderers = [];
const afterRenderCallbacks = [];
const pendingTasks = new Set();
let isRenderRequested = false;
let isPressed = false;
let releaseTimer;

export function registerRenderer(render) {
  renderers.push(render);
}

export function requestRender(afterRender) {
  if (afterRender) afterRenderCallbacks.push(afterRender);
  isRenderRequested = true;
  queueMicrotask(flushRender);
}

function flushRender() {
  if (!isRenderRequested || isPressed) return;
  isRenderRequested = false;
  const focused = document.activeElement;
  for (const render of renderers) render();
  // An element loses the focus when it is moved among its siblings.
  if (document.activeElement === document.body) focused.focus({ preventScroll: true });
  for (const callback of afterRenderCallbacks.splice(0)) callback();
  $("main").ariaBusy = String(pendingTasks.size > 0);
}

// A render could move a control from under the pointer, so none runs between a press and its click.
function releasePointer() {
  isPressed = false;
  queueMicrotask(flushRender);
}

addEventListener("pointerdown", ({ target }) => {
  clearTimeout(releaseTimer);
  isPressed = Boolean(target.closest("button, a, summary, .file-slot"));
});
addEventListener("click", releasePointer, { capture: true });
for (const type of ["pointerup", "pointercancel", "contextmenu"]) {
  addEventListener(type, () => (releaseTimer = setTimeout(releasePointer, CLICK_TIMEOUT_MS)));
}

/** The outcome of the latest operation. It stays available while the next one is pending. */
export class Task {
  result = null;
  error = null;
  isPending = false;
  #isBackground;
  #controller = null;
  #completion = null;
  #key = null;

  /** A background task does not make the page busy. */
  constructor({ isBackground = false } = {}) {
    this.#isBackground = isBackground;
  }

  /** Abort any pending operation, and call `operation` with an AbortSignal. */
  run(operation) {
    this.#controller?.abort();
    this.#controller = new AbortController();
    this.#setPending(true);
    this.#completion = this.#execute(operation, this.#controller.signal);
    return this.#completion;
  }

  /** Run `operation` unless one is pending, as for a form that is submitted twice. */
  runExclusive(operation) {
    if (!this.isPending) this.run(operation);
  }

  /** Run `operation` unless the last call had the same `key`, so that a renderer may call this. */
  runIfChanged(key, operation) {
    if (key === this.#key) return;
    this.#key = key;
    this.run(operation);
  }

  async waitUntilIdle() {
    while (this.isPending) await this.#completion;
  }

  reset() {
    this.#controller?.abort();
    this.result = this.error = this.#key = null;
    this.#setPending(false);
  }

  #setPending(isPending) {
    this.isPending = isPending;
    if (isPending && !this.#isBackground) pendingTasks.add(this);
    else pendingTasks.delete(this);
    requestRender();
  }

  async #execute(operation, signal) {
    const outcome = { result: null, error: null };
    try {
      outcome.result = await operation(signal);
    } catch (error) {
      outcome.error = error;
    }
    if (signal.aborted) return;
    Object.assign(this, outcome);
    this.#setPending(false);
  }
}

// Views describe their elements with `h`, and `patch` updates the document to match. An element
// that is described again is kept, and with it the focus, the scroll offset and any typed text.

const descriptions = new WeakMap();

export const $ = (selector, root = document) => root.querySelector(selector);

/** Describe an element. `key` identifies it among its siblings, and text is never markup. */
export function h(tag, { key, ...properties } = {}, ...children) {
  const identity = [tag, key ?? properties.id, ...Object.keys(properties)].join(" ");
  return { tag, identity, properties, children };
}

export function renderButton(text, onclick, className = "link", ariaLabel = null) {
  const key = ariaLabel ?? text;
  return h("button", { key, type: "button", className, ariaLabel, onclick }, text);
}

/** `choices` are pairs of a value, of any type, and its text. */
export function renderSelect(choices, selectedValue, onSelect, ariaLabel = null) {
  const selectedIndex = choices.findIndex(([value]) => value === selectedValue);
  const onchange = ({ target }) => onSelect(choices[target.selectedIndex][0]);
  const options = choices.map(([, text]) => h("option", {}, text));
  return h("select", { key: ariaLabel, ariaLabel, selectedIndex, onchange }, options);
}

export const renderField = (label, control) =>
  h("label", { key: label, className: "field" }, h("span", {}, label), control);

export const renderItems = (contents) => contents.map((content) => h("li", {}, content));

export const renderScrollRegion = (ariaLabel, content) =>
  h("div", { key: ariaLabel, className: "scroll", tabIndex: 0, role: "group", ariaLabel }, content);

export const renderRow = (...cells) => h("tr", {}, cells);

export const renderTable = (headRows, bodyRows, properties = {}) =>
  h("table", properties, h("thead", {}, headRows), h("tbody", {}, bodyRows));

/** Make `children` the contents of `parent`. Arrays are flattened, and false values skipped. */
export function patch(parent, ...children) {
  const reusable = Map.groupBy(parent.childNodes, (node) => descriptions.get(node)?.identity);
  const nodes = children
    .flat(Infinity)
    .filter(Boolean)
    .map((child) => patchNode(reusable.get(child.identity)?.shift(), child));
  for (const unused of [...reusable.values()].flat()) unused.remove();
  let cursor = parent.firstChild;
  for (const node of nodes) {
    if (node === cursor) cursor = cursor.nextSibling;
    else parent.insertBefore(node, cursor);
  }
}

function patchNode(node, description) {
  if (typeof description === "string") {
    const text = node ?? new Text();
    if (text.data !== description) text.data = description;
    return text;
  }
  const { tag, properties, children } = description;
  const element = node ?? document.createElement(tag);
  const previous = descriptions.get(element)?.properties ?? {};
  descriptions.set(element, description);
  if (!("innerHTML" in properties)) patch(element, children);
  const isBeingEdited =
    "value" in previous && element === document.activeElement && element.value !== previous.value;
  for (const [name, value] of Object.entries(properties)) {
    const current = name === "selectedIndex" ? element.selectedIndex : previous[name];
    if (value === undefined || value === current || (name === "value" && isBeingEdited)) continue;
    element[name] = value;
  }
  return element;
}

export function onSubmit(form, handleSubmit) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    handleSubmit(Object.fromEntries(new FormData(form)));
  });
}

// The first rows of Y's file, with a picker for each column's role.

import { h, renderRow, renderScrollRegion, renderSelect, renderTable } from "./dom.js";
import { INFER_CHOICE, ROLE_LABELS } from "./read-options.js";
import { setRole, upload } from "./upload-state.js";

const ROLE_CHOICES = [INFER_CHOICE, ...Object.entries(ROLE_LABELS)];

export function renderRolePicker(hasError) {
  const { head, inferred, overrides } = upload.tables.y;
  if (!head?.columns.length) return null;
  const { columns } = head;
  const chosenRoles = overrides.roles ?? {};
  const pickers = columns.map(({ key, name, role }) => {
    const selected = Object.hasOwn(chosenRoles, key) ? chosenRoles[key] : role;
    const onSelect = (newRole) => setRole(key, newRole);
    return h("td", { key }, renderSelect(ROLE_CHOICES, selected, onSelect, `The role of ${name}`));
  });
  const headers = columns.map(({ name }) => h("th", { scope: "col" }, name));
  const rows = columns[0].cells.map((_, rowIndex) =>
    renderRow(columns.map(({ cells }) => h("td", {}, cells[rowIndex]))),
  );
  const table = renderTable([renderRow(pickers), renderRow(headers)], rows, { id: "roles" });
  // A wide table with no roles is rarely misread. Once open, it is only closed by the user.
  const open = hasError || Boolean(inferred.roles) || undefined;
  return h(
    "details",
    { key: "roles", open },
    h("summary", {}, "Column roles"),
    renderScrollRegion("The columns of the file", table),
  );
}

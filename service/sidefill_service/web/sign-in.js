// The form for the API key. A key is stored only once the service has accepted it.

import { sendRequest, session } from "./api.js";
import { $, onSubmit } from "./dom.js";
import { showError } from "./messages.js";
import { Task, registerRenderer } from "./scheduler.js";

const form = $("#sign-in");
const verification = new Task();

registerRenderer(() => {
  form.hidden = !session.isKeyRequired;
  $("#views").hidden = session.isKeyRequired;
  $("#sign-out").hidden = session.apiKey === null;
  showError($(".error", form), verification.error);
});

onSubmit(form, ({ key }) =>
  verification.run(async () => {
    const apiKey = key.trim();
    await sendRequest("v1/jobs?limit=1", { apiKey });
    sessionStorage.setItem("key", apiKey);
    location.reload();
  }),
);

// Reloading discards everything that was loaded with the previous key.
$("#sign-out").onclick = () => {
  sessionStorage.removeItem("key");
  location.reload();
};

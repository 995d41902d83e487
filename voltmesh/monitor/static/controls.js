// The demo's switches. A monitor of a real site offers none, and has no route for them.

import { byId, element, place, setList, setText } from "./dom.js";

let pending = false;

export function showControls(controls, nodes, refresh) {
  byId("controls").hidden = !controls;
  byId("detail-kill").hidden = !controls || place().get("node") === "coordinator";
  if (!controls) return;

  const arm = (button, path, on) => {
    button.onclick = () => pending || send(path, on, refresh);
  };
  for (const button of document.querySelectorAll("[data-switch]")) {
    const name = button.dataset.switch;
    button.hidden = !controls.available[name];
    button.ariaChecked = Boolean(controls.on[name]);
    arm(button, name, !controls.on[name]);
  }

  const names = nodes.map((node) => node.name).filter((name) => name !== "coordinator");
  setList(byId("victim"), names, (name) => name, (name) => element("option", "", name));
  byId("victim").parentElement.hidden = !names.length;
  for (const [id, name] of [["kill", byId("victim").value], ["detail-kill", place().get("node")]]) {
    const killed = controls.killed.includes(name);
    setText(byId(id), killed ? "Restart" : "Kill");
    arm(byId(id), `nodes/${encodeURIComponent(name)}`, killed);
  }
}

async function send(path, on, refresh) {
  pending = true;
  document.body.style.cursor = "progress";
  let failure = "";
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch(`api/demo/${path}`, { method: "POST", headers, body: JSON.stringify({ on }) });
    if (!response.ok) failure = await response.text();
  } catch {
    failure = "the demo does not answer";
  }
  setText(byId("control-error"), failure && `Not done: ${failure}`);
  pending = false;
  document.body.style.cursor = "";
  refresh();
}

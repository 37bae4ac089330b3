// Renders the controls that the server's `form` message describes, and the search box that adds one.

import { $, html } from "./dom.js";

const MAX_MATCHES = 30;
const rows = new Map();
let form, request, pendingFocusKey;

const formatLabel = (key) => key.split(".").flatMap((part, index) => (index ? [".", html("wbr"), part] : [part]));
const setValue = (key, value) => request({ type: "set", values: { [key]: value } });
const setText = (key, text) => request({ type: "set", texts: { [key]: text.trim() || "null" } });

// Each builder returns its elements, and a function that displays a new value in them.
const BUILDERS = {
  choice({ key, choices, value }) {
    // An optional table that exists only through its part is removed when the part is unset.
    const isPart = key.endsWith(".part");
    const optionValues = [...(choices.includes(value) ? [] : [value]), ...choices];
    if (isPart && !optionValues.includes(null) && /^(adc|storage|solar)\./.test(key)) optionValues.unshift(null);
    const select = html("select", {}, ...optionValues.map((choice) => html("option", {}, choice === null ? "–" : String(choice))));
    select.onchange = () => {
      const selected = optionValues[select.selectedIndex];
      setValue(selected === null && isPart ? key.slice(0, -".part".length) : key, selected);
    };
    return [[select], (newValue) => (select.selectedIndex = optionValues.indexOf(newValue))];
  },
  flag({ key }) {
    const box = html("input", { type: "checkbox", onchange: () => setValue(key, box.checked) });
    return [[box], (newValue) => (box.checked = newValue === true)];
  },
  text({ key }) {
    const field = html("input", { type: "text", placeholder: "unset", spellcheck: false });
    field.onchange = () => setText(key, field.value);
    field.oninput = () => (field.isTyping = true);
    field.addEventListener("change", () => (field.isTyping = false));
    field.onblur = () => (field.isTyping = false);
    return [[field], (newValue) => field.isTyping || (field.value = newValue ?? "")];
  },
  number(control) {
    const { key, stops } = control;
    const [[field], showText] = BUILDERS.text(control);
    field.className = "number";
    if (stops.length < 3) return [[field], showText];
    const slider = html("input", { type: "range", min: 0, max: stops.length - 1, ariaLabel: key });
    slider.oninput = () => setValue(key, (slider.ariaValueText = field.value = stops[slider.value]) * 1);
    const show = (newValue) => {
      const distances = stops.map((stop) => Math.abs(stop - newValue));
      slider.value = Math.max(0, distances.indexOf(Math.min(...distances)));
      showText(newValue);
    };
    return [[field, slider], show];
  },
  fixed() {
    const output = html("output", { title: "Only the scenario file can set this." });
    return [[output], (newValue) => (output.textContent = newValue ?? "set it in the scenario file")];
  },
};

function buildRow(control) {
  const [inputs, show] = BUILDERS[control.type](control);
  inputs[0].id = `key-${control.key}`;
  const undo = html("button", { className: "undo", onclick: () => request({ type: "undo", key: control.key }) });
  const [descriptionElement, error] = [html("small"), html("p", { className: "error", hidden: true })];
  const name = html("label", { htmlFor: inputs[0].id }, ...formatLabel(control.key));
  const element = html("div", { className: `control ${control.type}` }, name, undo, ...inputs, descriptionElement, error);
  element.dataset.key = control.key;
  return { element, show, undo, descriptionElement, error };
}

// `withValues` is false while a request is pending, because the form's values are then older than the controls'.
export function showForm(next, withValues) {
  form = next;
  const byKey = new Map(form.controls.map((control) => [control.key, control]));
  const keys = [...form.first, ...form.added];
  // A change without a control, such as a removed table, gets a placeholder so that it can be undone.
  const visibleControls = keys.flatMap((key) => byKey.get(key) ?? (key in form.changes ? createPlaceholder(key) : []));
  for (const [key, row] of rows) {
    if (!visibleControls.some((control) => control.key === key)) row.element.remove(), rows.delete(key);
  }
  visibleControls.forEach((control, index) => {
    const { key, type, choices, stops, value } = control;
    const shape = JSON.stringify([type, choices, stops, type === "choice" && !choices.includes(value) && value]);
    let row = rows.get(key);
    if (row?.shape !== shape) {
      const hadFocus = row?.element.contains(document.activeElement);
      row?.element.remove();
      rows.set(key, (row = { ...buildRow(control), shape }));
      row.show(value);
      if (hadFocus) pendingFocusKey = key;
    }
    const currentElement = $("#controls").children[index];
    if (currentElement !== row.element) $("#controls").insertBefore(row.element, currentElement ?? null);
    if (withValues) row.show(value);
    const isChanged = key in form.changes;
    row.element.classList.toggle("changed", isChanged);
    row.descriptionElement.textContent = row.descriptionElement.title = control.description;
    row.undo.hidden = !isChanged && form.first.includes(key);
    row.undo.textContent = isChanged ? "↺" : "×";
    row.undo.title = row.undo.ariaLabel = `${isChanged ? "Undo" : "Hide"} ${key}`;
  });
  if (rows.has(pendingFocusKey)) document.getElementById(`key-${pendingFocusKey}`).focus(), (pendingFocusKey = null);
}

function createPlaceholder(key) {
  const value = form.changes[key];
  return { key, type: "fixed", value: value === null ? "removed" : JSON.stringify(value), description: "", choices: [], stops: [] };
}

// Shows `message` under the control of the key that it names. Returns that key if its control is not displayed.
export function showControlError(message) {
  for (const row of rows.values()) row.error.hidden = true;
  const named = [...(message ?? "").matchAll(/(?:^|: )([a-z][\w.-]*)(?=[: =])/g)].map(([, name]) => name);
  const validKeys = new Set(form?.controls.map((control) => control.key));
  const qualifiedKeys = named.flatMap((table) => named.map((name) => `${table}.${name}`));
  const key = [...qualifiedKeys, ...named, ...named.map((name) => `${name}.part`)].find((candidate) => validKeys.has(candidate));
  if (!rows.has(key)) return key;
  Object.assign(rows.get(key).error, { hidden: false, textContent: message.replace(/^(override|preset \S+): /, "") });
}

function addControl(key) {
  $("#find").value = "";
  search();
  pendingFocusKey = key;
  request({ type: "add", key });
}

function search() {
  const query = $("#find").value.trim();
  const words = query.toLowerCase().split(/\s+/);
  const [, key, text] = query.match(/^([^=]+?)\s*=(.*)$/) ?? [];
  let options = [];
  if (key) {
    const onclick = () => (setText(key, text), ($("#find").value = ""), search());
    options = [html("button", { onclick }, html("code", {}, `Set ${key} to ${text.trim() || "nothing"}`))];
  } else if (query && form) {
    const matchesQuery = (text) => words.every((word) => text.toLowerCase().includes(word));
    const named = form.controls.filter((control) => matchesQuery(control.key));
    const described = form.controls.filter((control) => !matchesQuery(control.key) && matchesQuery(`${control.key} ${control.description}`));
    options = [...named, ...described].slice(0, MAX_MATCHES).map((control) =>
      html("button", { onclick: () => addControl(control.key) }, html("code", {}, ...formatLabel(control.key)), html("small", {}, control.description)));
    if (!options.length) options = [html("small", {}, "No key matches. Some come with a kind, such as those of a codec.")];
  }
  $("#matches").replaceChildren(...options);
}

export function startControls(sender) {
  request = sender;
  $("#find").oninput = search;
  $("#find").addEventListener("keydown", ({ key }) => key === "Enter" && $("#matches button")?.click());
}

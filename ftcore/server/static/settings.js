// The form of control settings. The server describes them, so the page lists none but the main ones.

import { byId, element } from "./elements.js";

const MAIN = ["law", "integrator_gain", "search_range_um", "max_visibility"];

const asText = (value) => (typeof value === "string" ? value : value == null ? "" : JSON.stringify(value));

// What is not JSON goes as it was typed, for the server to refuse in its own words.
function asValue(text) {
  if (!text.trim()) return null;
  try {
    const value = JSON.parse(text);
    return typeof value === "number" && !Number.isFinite(value) ? text : value;
  } catch {
    return text;
  }
}

export class SettingsForm {
  constructor() {
    this.fields = new Map();
    byId("settings-form").addEventListener("input", () => this.mark());
  }

  // What the operator has edited stays, whatever somebody else has set meanwhile.
  show(settings) {
    for (const setting of settings.filter(({ name }) => name !== "telescopes")) {
      const field = this.fields.get(setting.name) ?? this.makeField(setting);
      const isEdited = field.inForce != null && field.input.value !== field.inForce;
      field.inForce = asText(setting.value);
      if (!isEdited) field.input.value = field.inForce;
    }
    this.mark();
  }

  makeField({ name, description, choices, laws }) {
    const input = choices.length ? element("select", "", ...choices.map((one) => new Option(one))) : element("input", "");
    const row = Object.assign(element("label", "setting", name, input), { title: description });
    input.name = name;
    byId(MAIN.includes(name) ? "main-settings" : "more-settings").append(row);
    this.fields.set(name, { row, input, laws });
    return this.fields.get(name);
  }

  mark() {
    const law = this.fields.get("law").input.value;
    for (const { row, input, laws, inForce } of this.fields.values()) {
      row.hidden = !laws.includes(law);
      input.classList.toggle("edited", input.value !== inForce);
    }
  }

  edited() {
    return [...this.fields.values()].filter(({ row, input, inForce }) => !row.hidden && input.value !== inForce);
  }

  request() {
    this.sent = this.edited().map((field) => [field, field.input.value]);
    const control = Object.fromEntries(this.sent.map(([{ input }, text]) => [input.name, asValue(text)]));
    return this.sent.length ? ["control", { control }] : "No setting has been changed.";
  }

  // The server may spell a value otherwise, as 0.5 for 0.50, and that is no new edit.
  accept() {
    for (const [field, text] of this.sent) {
      field.inForce = asText(asValue(text));
      if (field.input.value === text) field.input.value = field.inForce;
    }
    this.mark();
  }
}

// The controls that steer a night. Those that this backend cannot serve are left out.

import { Commands } from "./commands.js";
import { byId, counts, element, say, signed } from "./elements.js";
import { SettingsForm } from "./settings.js";

const input = (properties) => Object.assign(element("input", ""), properties);

export class Steering {
  constructor(instrument, onAnswer) {
    this.instrument = instrument;
    this.commands = new Commands(onAnswer);
    this.shown = {};
    this.settings = new SettingsForm();
    this.makeFields(instrument);
    this.addCommands();
    byId("steer").addEventListener("click", () => {
      byId("steering").hidden = !byId("steering").hidden;
      byId("steer").setAttribute("aria-expanded", !byId("steering").hidden);
    });
  }

  makeFields({ telescopes, modes, delay_line_range_um }) {
    const numbers = Array.from({ length: telescopes }, (_, index) => index + 1);
    this.ticks = numbers.map(() => input({ type: "checkbox" }));
    byId("chosen").append(...this.ticks.map((tick, index) => element("label", "", tick, `T${index + 1}`)));
    this.moves = numbers.map((number) => input({ type: "number", step: "any", placeholder: 0, ariaLabel: `Move delay line ${number}` }));
    this.places = numbers.map(() => element("span", ""));
    byId("moves").append(...this.moves.map((move, index) => element("div", "", this.places[index], move)));
    byId("mode-name").append(...modes.map((name) => new Option(name, name)));
    byId("lines-form").hidden = !delay_line_range_um;
    byId("mode-form").hidden = modes.length < 2;
  }

  addCommands() {
    const add = (name, ...rest) => this.commands.add(byId(`${name}-form`), ...rest);
    const clear = (name) => () => byId(`${name}-form`).reset();
    add("target", () => ["target", { name: byId("target-name").value }], { done: clear("target") });
    add("telescopes", () => {
      const telescopes = this.ticks.flatMap((tick, index) => (tick.checked ? [index + 1] : []));
      return telescopes.length < 2 ? "Choose two or more." : ["telescopes", { telescopes }];
    });
    const move = () => {
      const move_um = this.moves.map((one) => Number(one.value));
      return move_um.some(Boolean) ? ["delay-lines", { move_um }] : "Say how far to move one.";
    };
    add("lines", move, { patience: "Moving. Stop ends the move, and opens the loop." });
    add("search", () => ["search", {}], { isPossible: () => this.closed });
    add("mode", () => ["mode", { name: byId("mode-name").value }]);
    add("background", () => ["background", { seconds: Number(byId("seconds").value) }], { patience: "Measuring the sky…" });
    add("recording", () => [this.recording ? "recording/stop" : "recording/start", {}], { isPossible: () => this.instrument.can_record });
    add("plugin", () => ["plugins/restart", { name: byId("plugin-name").value }], { isPossible: () => byId("plugin-name").length > 0 });
    add("settings", () => this.settings.request(), { done: () => this.settings.accept() });
  }

  showSetup(setup) {
    this.plugins = setup.plugins;
    byId("plugin-form").hidden = !setup.plugins.length;
    this.settings.show(setup.settings);
  }

  showStatus(status, closed) {
    Object.assign(this, { closed, recording: status.recording });
    byId("steer").disabled = false;
    this.places.forEach((place, index) => (place.textContent = `T${index + 1}: ${signed(status.delay_line_um[index])}`));
    this.onChange("telescopes", status.telescopes, () => this.ticks.forEach((tick, index) => (tick.checked = counts(status, [index + 1]))));
    this.onChange("mode", status.mode, () => (byId("mode-name").value = status.mode));
    say("advice", status.best_mode ? `${status.best_mode} is advised` : "no advice yet");
    say("search-hint", closed ? "Drops the lock first." : "The loop is open. Start searches.");
    say("record", status.recording ? "End recording" : "Record");
    const folderHint = status.recording ? "Every frame is being kept." : "Nothing is being kept.";
    say("recording-hint", this.instrument.can_record ? folderHint : "Needs a folder, as in ftcore serve --record FOLDER.");
    const setAside = this.plugins.filter((name) => status.sources[name]?.error);
    this.onChange("setAside", setAside, () => {
      byId("plugin-name").replaceChildren(...setAside.map((name) => new Option(name, name)));
      byId("plugin-name").hidden = !setAside.length;
      byId("plugin-hint").hidden = setAside.length > 0;
    });
    this.commands.setContact(true);
  }

  loseContact() {
    this.commands.setContact(false);
  }

  // A field follows the loop only when the loop changes, or it would undo the operator's choice.
  onChange(name, value, show) {
    if (this.shown[name] !== JSON.stringify(value)) show();
    this.shown[name] = JSON.stringify(value);
  }
}

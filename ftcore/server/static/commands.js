// Send a form's command, and say beside that form how it went.

import { Refusal, call } from "./api.js";
import { element } from "./elements.js";

const CLIENT = "dashboard";
const FORCEABLE = /or force it\.$/;
const DONE_SHOWN_MS = 4000;
const OFFER_MS = 30000; // Later, it would spoil an exposure that the operator was not told of.

// One command at a time. A browser has only six connections to a server, and Stop needs one.
export class Commands {
  constructor(onAnswer) {
    this.onAnswer = onAnswer;
    this.forms = [];
    this.waiting = null;
    this.inContact = true;
  }

  // `request` gives the route and the body, or else words for why there is nothing to send.
  add(form, request, { done = () => {}, isPossible = () => true, patience = "Waiting for the loop…" } = {}) {
    const outcome = form.appendChild(element("p", "outcome"));
    outcome.setAttribute("role", "status");
    const control = { form, outcome, done, isPossible, patience };
    this.forms.push(control);
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      const asked = request();
      if (typeof asked === "string") tell(control, "", asked);
      else this.send(control, ...asked);
    });
    // An offer to force is for what was refused, not for what the form says now.
    form.addEventListener("input", () => this.waiting?.control === control || tell(control, ""));
  }

  async send(control, path, body) {
    if (this.waiting) return;
    this.waiting = { control, giveUp: new AbortController() };
    this.enable();
    tell(control, "", control.patience);
    try {
      const { frame } = await call(path, { ...body, client: CLIENT }, this.waiting.giveUp.signal);
      control.done();
      tell(control, "", `Done at frame ${frame}.`);
      control.timer = setTimeout(() => tell(control, ""), DONE_SHOWN_MS);
    } catch (error) {
      const cause = error instanceof Refusal ? error.message : "No answer. It may yet be carried out; see the events.";
      const offer = error.status === 409 && FORCEABLE.test(cause) ? [this.forceButton(control, path, body)] : [];
      tell(control, "failed", element("span", "", cause), ...offer);
      control.outcome.scrollIntoView({ block: "nearest" });
    }
    this.waiting = null;
    this.enable();
    this.onAnswer();
  }

  forceButton(control, path, body) {
    const button = Object.assign(element("button", "", "Force"), { type: "button" });
    button.addEventListener("click", () => this.send(control, path, { ...body, force: true }));
    setTimeout(() => button.remove(), OFFER_MS);
    return button;
  }

  setContact(inContact) {
    this.inContact = inContact;
    if (!inContact) this.waiting?.giveUp.abort();
    this.enable();
  }

  enable() {
    for (const { form, isPossible } of this.forms) {
      const isFree = this.inContact && !this.waiting && isPossible();
      for (const button of form.querySelectorAll("button")) button.disabled = !isFree;
    }
  }
}

function tell(control, className, ...parts) {
  clearTimeout(control.timer);
  control.outcome.className = `outcome ${className}`;
  control.outcome.replaceChildren(...parts);
}

// Text only ever enters the page as text, since names and messages come from plugins and clients.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export const figure = (value, digits = 0) => (value == null ? "–" : value.toFixed(digits));

export const utc = (unixSeconds) => new Date(1000 * unixSeconds).toISOString().slice(11, 19);

export const signed = (value, digits = 0) => figure(value, digits).replace(/^-(?=[0.]+$)/, "").replace("-", "−");

// Text that is written again loses its selection, and is read out again.
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export const counts = (status, telescopes) => telescopes.every((number) => status.telescopes.includes(number));

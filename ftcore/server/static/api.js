// Calls to the tracker. Addresses are relative, so that a host can mount the app anywhere.

const PATIENCE_MS = 2500;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function rememberToken(token) {
  sessionStorage.setItem("ftcore-token", token.trim().replace(/[^!-~]/g, "?"));
}

// With a body, this is a POST. A call that may take long brings its own signal for giving up.
export async function call(path, body, signal = AbortSignal.timeout(PATIENCE_MS)) {
  const token = sessionStorage.getItem("ftcore-token");
  const response = await fetch(`api/${path}`, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    signal,
  });
  const content = await response.json();
  if (!response.ok) throw new Refusal(response.status, content.error);
  return content;
}

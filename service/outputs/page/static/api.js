// Requests to the service. The token lasts as long as the browser's tab.
import { $, answered, show } from "./dom.js";

const TOKEN = "polysense token";
const READ_SECONDS = 3, WRITE_SECONDS = 15;

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const sensorPath = (name) => `sensors/${encodeURIComponent(name)}`;
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

async function request(method, path, body, patience) {
  const headers = {};
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  if (body) headers["Content-Type"] = "application/json";
  const options = { method, headers, body: JSON.stringify(body), cache: "no-store" };
  // Relative, so that the page also works under a proxy's prefix.
  const answer = await fetch(`api/v1/${path}`, { ...options, signal: AbortSignal.timeout(patience * 1000) });
  if (answer.ok) return answer.json();
  const problem = await answer.json().catch(() => ({}));
  throw new Refusal(answer.status, problem.detail ?? `the service answered ${answer.status}.`);
}

export const get = (path, patience = READ_SECONDS) => request("GET", path, undefined, patience);

/** Asks for a token, and tries again, for as long as that is what is lacking. */
export async function send(method, path, body) {
  for (;;) {
    try {
      return await request(method, path, body, WRITE_SECONDS);
    } catch (error) {
      if (!(error instanceof Refusal)) throw new Error("the service did not answer. It is safe to try again.");
      const lacking = error.status === 401 || (error.status === 403 && hasToken());
      if (!(lacking && (await askForToken("This takes the token for writing.")))) throw error;
    }
  }
}

export async function askForToken(why) {
  const dialog = $("#sign-in"), input = dialog.querySelector("input");
  show(dialog.querySelector("p"), why);
  const given = await answered(dialog);
  if (given && input.value) sessionStorage.setItem(TOKEN, input.value.trim());
  input.value = "";
  return given;
}

// Asking the server, with the token that the address or the form has given.

import { $, set } from "./dom.js";

const TIMEOUT = 10000; // ms

export class Refused extends Error {}

export async function ask(path, method = "GET") {
  // A header holds only bytes, and the server reads them as UTF-8.
  const bytes = new TextEncoder().encode((sessionStorage.token ?? "").replace(/\p{Cc}/gu, ""));
  const headers = { Authorization: `Bearer ${String.fromCharCode(...bytes.slice(0, 1000))}` };
  const answer = await fetch(path, { method, headers, signal: AbortSignal.timeout(TIMEOUT) });
  if (answer.ok) return answer.json();
  if (answer.status === 401) throw new Refused(sessionStorage.token ? "Wrong token" : "");
  const { error } = await answer.json().catch(() => ({}));
  throw new Error(`The server answers ${answer.status}${error ? `: ${error}` : ""}`);
}

export const userPath = (user) => `v1/users/${encodeURIComponent(user)}`;

export function listenForTokens(changed) {
  function take(token) {
    history.replaceState(null, "", location.pathname);
    if (!token) return;
    sessionStorage.token = token;
    changed();
  }
  $("login").onsubmit = (event) => {
    event.preventDefault();
    take($("token").value.trim());
    $("token").value = "";
  };
  window.onhashchange = () => take(new URLSearchParams(location.hash.slice(1)).get("token"));
  window.onhashchange();
}

// The operator's dialog, which makes a user's own token.
export function offerTokens(chosen) {
  $("invite").onclick = () => {
    $("guest").value = chosen() ?? "";
    $("codes").hidden = true;
    $("refusal").textContent = "";
    $("invitation").showModal();
  };
  $("close").onclick = () => $("invitation").close();
  $("make").onsubmit = async (event) => {
    event.preventDefault();
    const base = encodeURIComponent(new URL(".", location.href));
    const made = await ask(`${userPath($("guest").value)}/token?base=${base}`, "POST").catch((error) => ({ error }));
    $("refusal").textContent = made.error?.message ?? "";
    $("codes").hidden = Boolean(made.error);
    for (const [name, url] of Object.entries(made.urls ?? {})) {
      set($(`${name}-code`), { style: `background-image: url("${made.codes[name]}")` });
      $(`${name}-url`).textContent = url;
    }
  };
}

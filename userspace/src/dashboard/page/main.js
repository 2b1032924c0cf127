// Keeps the page up to date, and runs its search.

import { chart } from "./chart.js";
import { map } from "./map.js";
import { count, empty, html, saved, share, size, span, table, total } from "./show.js";

const [REFRESH_MS, TYPING_MS] = [2000, 250];

/** @param {string} id */
const part = (id) => document.getElementById(id);
let overview = null;
let chosenSpan = 0;

/** @param {string} path @param {AbortSignal} signal */
async function get(path, signal) {
  const response = await fetch(path, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function tiles({ bytes, tunnelled, stored, max_stored: room, is_fleet: isFleet }) {
  const tile = (name, figure, detail) => html("div", { class: "tile" }, html("span", {}, name), html("strong", {}, figure), html("span", {}, detail));
  const ofAll = (some) => `${share(some, total(bytes))} of ${size(total(bytes))}`;
  return [
    tile("Saved", size(saved(bytes)), ofAll(saved(bytes))),
    tile("From peers", size(bytes.peers), ofAll(bytes.peers)),
    tile("From the WAN", size(bytes.wan), ofAll(bytes.wan)),
    ...(tunnelled?.[0] ? [tile("Through tunnels", size(tunnelled[0]), `as ${size(tunnelled[1])} on the wire`)] : []),
    tile("Stored", size(stored), isFleet ? "on all hosts" : `of ${size(room)}`),
  ];
}

function origins(all) {
  const row = ({ host, requests, bytes }) => [host, requests.toLocaleString("en"), size(total(bytes)), share(saved(bytes), total(bytes))];
  return all.length ? table(["Host", "Requests", "Received", "Saved"], all.map(row)) : empty("No public content has been asked for yet.");
}

/** @param {string[]} warnings */
const warn = (warnings) => part("warnings").replaceChildren(...warnings.map((warning) => html("li", {}, warning)));

function draw() {
  if (!overview) return;
  const { host, version, is_fleet: isFleet, uptime_seconds: uptime, history, sites } = overview;
  const about = `${isFleet ? `The fleet, as the coordinator on ${host} knows it` : host} · version ${version} · up ${span(uptime)}`;
  document.title = `Nearwire · ${isFleet ? "fleet" : host}`;
  part("about").replaceChildren(html("span", {}, about));
  part("tiles").replaceChildren(...tiles(overview));
  if (!part("spans").children.length) {
    part("spans").append(...history.map(({ step_seconds: step, steps }, index) => {
      const button = html("button", { type: "button" }, span(step * steps.length));
      button.addEventListener("click", () => {
        chosenSpan = index;
        draw();
      });
      return button;
    }));
  }
  [...part("spans").children].forEach((button, index) => button.setAttribute("aria-pressed", String(index === chosenSpan)));
  part("chart").replaceChildren(chart(history[chosenSpan], part("chart").clientWidth));
  part("map").replaceChildren(sites.length ? map(overview, part("map").clientWidth) : empty("No member has signed up. Name this host in fleet.coordinators on each."));
  part("origins").replaceChildren(origins(overview.origins));
}

async function refresh() {
  try {
    if (!document.hidden || !overview) {
      overview = await get("api/overview", AbortSignal.timeout(10_000));
      warn(overview.warnings);
    }
  } catch {
    warn(["Nearwire does not answer, so these figures are old."]);
  }
  setTimeout(refresh, REFRESH_MS);
  draw();
}

/** @param {string} text */
function results({ objects, answered, hosts, is_all: isAll }, text) {
  const row = ({ url, size: bytes, fetched, hosts: holders }) => [
    url, size(bytes), span(Math.max(0, Date.now() / 1000 - fetched)),
    html("span", { title: holders.join(", ") }, holders.length > 1 || holders[0].length > 16 ? count(holders.length, "host") : holders[0]),
  ];
  const found = objects.length ? table(["URL", "Size", "Age", "On"], objects.map(row)) : empty(text ? "No public object has that in its URL." : "Nothing public is stored yet.");
  const notes = [answered < hosts && `${answered} of ${count(hosts, "host")} were searched.`, !isAll && "There may be more; nearwire cache search finds all."];
  return [found, ...notes.filter(Boolean).map((note) => html("p", { class: "note" }, note))];
}

let searching = new AbortController();

/** @param {number} pause */
async function search(pause) {
  searching.abort();
  const [{ signal }, text] = [(searching = new AbortController()), part("query").value.trim()];
  await new Promise((resolve) => setTimeout(resolve, pause));
  try {
    part("results").replaceChildren(...results(await get(`api/search?${new URLSearchParams({ q: text })}`, signal), text));
  } catch {
    if (!signal.aborted) part("results").replaceChildren(empty("The search failed. Try again."));
  }
}

part("query").value = new URLSearchParams(location.search).get("q") ?? "";
part("query").addEventListener("input", () => search(TYPING_MS));
addEventListener("resize", draw);
refresh();
search(0);

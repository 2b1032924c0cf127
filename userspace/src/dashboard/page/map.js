// Sites as boxes with their hosts: those with agents on the right, and a line for each way to an agent.

import { count, html, size, svg } from "./show.js";

const [ROW, HEAD, GAP, LEAST_WIDTH] = [24, 34, 14, 900];
/** With more lines than this, their figures show only under the pointer. */
const MOST_LABELS = 6;

/** @typedef {{round_trip_ms: number, bandwidth: number | null} | null} Quality */
/** @typedef {{id: string, host: string, is_self: boolean, is_agent: boolean, quality: Quality, health: number | null}} Host */
/** @typedef {{name: string | null, host_count: number, hosts: Host[]}} Site */

/** @param {Quality} quality */
function describe(quality) {
  const rate = quality?.bandwidth ? `, ${size(quality.bandwidth)}/s` : "";
  return quality ? `${quality.round_trip_ms.toFixed(quality.round_trip_ms < 10 ? 1 : 0)} ms${rate}` : "";
}

/** `slow` is the round trip from which a way of this kind is no longer good.
 * @param {Quality} quality @param {number | null} health @param {number} slow */
function tone(quality, health, slow) {
  const [time, fitness] = [quality?.round_trip_ms ?? 0, health ?? 1];
  if (time > 4 * slow || fitness < 0.25) return "poor";
  return time > slow || fitness < 0.5 ? "fair" : "good";
}

/** @param {string} name @param {number} most */
const cut = (name, most) => (name.length > most ? `${name.slice(0, most - 1)}…` : name);

/** @param {Site} site @param {{x: number, y: number, width: number, height: number}} place */
function box({ name, host_count: hosts, hosts: drawn }, { x, y, width, height }) {
  const text = (style, at, row, words) => svg("text", { class: style, x: x + at, y: y + row }, words);
  const rows = drawn.map(({ host, is_self, is_agent, quality, health }, index) => {
    const middle = HEAD + (index + 0.5) * ROW;
    const role = [is_self && "this host", is_agent && "agent"].filter(Boolean).join(", ");
    const fitness = health === null ? "" : `, health ${health.toFixed(2)}`;
    return svg("g", { class: "host" },
      svg("title", {}, host + fitness),
      svg("circle", { class: `filled ${tone(quality, health, 20)}`, cx: x + 18, cy: y + middle, r: 5 }),
      text("", 32, middle + 4, cut(host, 20)),
      text("dim end", width - 12, middle + 4, [role, describe(quality)].filter(Boolean).join(" · ")));
  });
  const more = hosts > drawn.length ? [text("dim", 32, height - 14, `and ${hosts - drawn.length} more`)] : [];
  return svg("g", {},
    svg("rect", { class: "site", x, y, width, height, rx: 8 }),
    text("name", 12, 22, name === null ? "No fleet key" : cut(name, 28)),
    text("dim end", width - 12, 22, hosts ? count(hosts, "host") : "clients"),
    ...rows, ...more);
}

/** @param {{sites: Site[], site_count: number, spans: {site: string, agent: string, quality: Quality}[]}} overview
 * @param {number} room */
export function map({ sites, site_count: siteCount, spans }, room) {
  const width = Math.max(room, sites.length > 1 ? LEAST_WIDTH : 0);
  const boxWidth = Math.min(width - 2, 360);
  const uses = (site) => spans.some((span) => span.site === site.name);
  const isFar = (site) => site.hosts.some((host) => host.is_agent) && !uses(site);
  const bottoms = [1, 1];
  const places = new Map(sites.map((site, index) => {
    const column = spans.length ? Number(isFar(site)) : index % 2;
    const rows = site.hosts.length + Number(site.host_count > site.hosts.length);
    const place = { x: column ? width - boxWidth - 1 : 1, y: bottoms[column], width: boxWidth, height: HEAD + rows * ROW + (rows ? 6 : 0) };
    bottoms[column] += place.height + GAP;
    return [site, place];
  }));

  const lines = spans.map(({ site, agent, quality }, index) => {
    const [start, home] = [sites.find(({ name }) => name === site), sites.find(({ hosts }) => hosts.some(({ id }) => id === agent))];
    const [from, to, row] = [places.get(start), places.get(home), home.hosts.findIndex(({ id }) => id === agent)];
    const inner = ({ x }) => (x > 1 ? x : x + boxWidth);
    const [x1, y1, x2, y2] = [inner(from), from.y + from.height / 2, inner(to), to.y + HEAD + (row + 0.5) * ROW];
    const bend = x1 === x2 ? x1 + 90 : width / 2;
    const style = quality ? tone(quality, home.hosts[row].health, 150) : "unknown";
    const path = svg("path", { class: `span ${style}`, d: `M${x1} ${y1}C${bend} ${y1} ${bend} ${y2} ${x2} ${y2}` },
      svg("title", {}, `${site} to ${home.hosts[row].host} ${describe(quality)}`));
    // Labels stand at different places along their lines, so that they do not cover each other.
    const along = spans.length === 1 ? 0.5 : 0.3 + 0.4 * (index % 2);
    const at = (a, b, c, d) => (1 - along) ** 3 * a + 3 * (1 - along) * along * ((1 - along) * b + along * c) + along ** 3 * d;
    const label = svg("text", { class: "dim middle halo", x: at(x1, bend, bend, x2), y: at(y1, y1, y2, y2) - 6 }, describe(quality));
    return [path, label];
  });
  const labels = spans.length > MOST_LABELS ? [] : lines.map(([, label]) => label);
  const drawing = svg("svg", { width, height: Math.max(...bottoms) - GAP + 1, role: "img", "aria-label": "Map of sites" },
    ...lines.map(([path]) => path), ...sites.map((site) => box(site, places.get(site))), ...labels);
  const note = siteCount > sites.length ? `${sites.length} of ${siteCount} sites are shown.`
    : sites[0].name === null ? "To share with other hosts, run nearwire keygen /etc/nearwire/fleet.key and copy that file to each." : "";
  return html("div", {}, drawing, ...(note ? [html("p", { class: "note" }, note)] : []));
}

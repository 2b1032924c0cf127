// The bytes of each step of time, stacked by where they came from.

import { empty, saved, share, size, span, svg, total } from "./show.js";

const [HEIGHT, LEFT, TOP, BOTTOM] = [190, 72, 10, 24];

/** @param {{step_seconds: number, steps: import("./show.js").Traffic[]}} series @param {number} width */
export function chart({ step_seconds: step, steps }, width) {
  const [most, whole] = [Math.max(...steps.map(total)), step * steps.length];
  if (most === 0) {
    return empty(`Nothing has come through in the last ${span(whole)}. Try: nearwire run -- curl -O http://…`);
  }
  const ceiling = 2 ** Math.ceil(Math.log2(Math.max(2, most)));
  const [floor, pitch] = [HEIGHT - BOTTOM, (width - LEFT) / steps.length];
  const height = (bytes) => (bytes / ceiling) * (floor - TOP);

  const rules = [0, ceiling / 2, ceiling].flatMap((bytes) => {
    const y = floor - height(bytes);
    return [
      svg("line", { class: "rule", x1: LEFT, x2: width, y1: y, y2: y }),
      svg("text", { class: "dim end", x: LEFT - 8, y: y + 4 }, size(bytes)),
    ];
  });
  const bars = steps.map((bytes, index) => {
    let y = floor;
    const parts = ["local", "peers", "wan"].filter((source) => bytes[source] > 0).map((source) => {
      const tall = Math.max(1, height(bytes[source]));
      y -= tall;
      return svg("rect", { class: `filled ${source}`, x: LEFT + index * pitch, y, width: pitch * 0.8, height: tall });
    });
    const told = `${size(saved(bytes))} of ${size(total(bytes))} saved (${share(saved(bytes), total(bytes))})`;
    return svg("g", {}, svg("title", {}, `${span((steps.length - index) * step)} ago: ${told}`), ...parts);
  });
  const times = [
    svg("text", { class: "dim", x: LEFT, y: HEIGHT - 4 }, `${span(whole)} ago`),
    svg("text", { class: "dim middle", x: (LEFT + width) / 2, y: HEIGHT - 4 }, `each bar is ${span(step)}`),
    svg("text", { class: "dim end", x: width, y: HEIGHT - 4 }, "now"),
  ];
  return svg("svg", { width, height: HEIGHT, role: "img", "aria-label": "Bytes by source" }, ...rules, ...bars, ...times);
}

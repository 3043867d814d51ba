"use strict";
// Draws the charts that report/chart.py describes.
const linked = [];  // the panels whose x counts slots
const SYMBOLS = {
  circle: "●", square: "■", diamond: "◆", "triangle-up": "▲", "triangle-down": "▼", cross: "✚", x: "✖", star: "★",
  line: "━", steps: "━", dashed: "┅", area: "■", band: "■", stretch: "▒", dots: "•", alarms: "▼",
};
const CONFIG = {
  responsive: true, displaylogo: false, doubleClick: "reset", showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]],
};

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Plotly reads some HTML in its labels, and users' names must stay text.
function asText(value) {
  return typeof value === "string" ? value.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;") : value;
}

function traces(series, [color, symbol]) {
  const { y, kind } = series, x = series.x.map(asText);
  const common = { x, y, name: asText(series.label), mode: "lines", line: { color, width: 1.2 } };
  const dots = (size, shape) => ({ ...common, mode: "markers", marker: { color, size, symbol: shape } });
  switch (kind) {
    case "line": return [common];
    case "steps": return [{ ...common, line: { ...common.line, shape: "hvh" } }];
    case "area": return [{ ...common, line: { color, width: 0, shape: "hvh" }, fill: "tozeroy", fillcolor: color }];
    case "band": return [{ ...common, y: series.low }, { ...common, fill: "tonexty", fillcolor: color }];
    case "dots": return [dots(4, "circle")];
    case "alarms": return [dots(9, "triangle-down")];
  }
  const bounds = (values) => values.filter((_, at) => series.bound[at]);
  const mode = typeof x[0] === "string" ? "markers" : x.length > 40 ? "lines" : "lines+markers";
  return [
    { ...dots(7, symbol), mode, error_y: { visible: !!series.error, array: series.error || [], color, thickness: 1 } },
    { ...dots(16, "arrow-up-open"), x: bounds(x), y: bounds(y), hoverinfo: "skip" },
  ];
}

function mapTrace({ names, edges, values, limit }) {
  return {
    type: "heatmap", x: edges, y: names.map((_, row) => row), z: values, zmin: -limit, zmax: limit, showscale: false,
    colorscale: [[0, "#0b4f8a"], [0.3, "#dbe9f4"], [0.5, "#fbfbfb"], [0.7, "#fae3d9"], [1, "#b3211b"]],
    text: values.map((row, at) => row.map(() => asText(names[at]))), hovertemplate: "%{text}, slot %{x:,.0f}: %{z}<extra></extra>",
  };
}

function shape({ axis, at, until, color, dashed }) {
  const across = axis === "x" ? "y" : "x";
  return {
    [`${axis}0`]: at, [`${axis}1`]: until ?? at, [`${across}ref`]: "paper", [`${across}0`]: 0, [`${across}1`]: 1,
    ...(until == null
      ? { type: "line", line: { color, width: 1, dash: dashed ? "dash" : "solid" } }
      : { type: "rect", fillcolor: color, opacity: 0.14, line: { width: 0 }, layer: "below" }),
  };
}

function ticks(pairs) {
  return { tickmode: "array", tickvals: pairs.map(([at]) => at), ticktext: pairs.map(([, text]) => text) };
}

// Slots are labelled with their times, where some within the range are known.
function slotTicks(plot, [first, last]) {
  const known = plot.times.filter(([slot]) => first <= slot && slot <= last);
  if (known.length < 2) return { tickmode: "auto" };
  const count = Math.max(2, Math.floor(plot.clientWidth / 150)), room = (last - first) / count, chosen = [];
  for (const [slot, time] of known) {
    if (slot >= (chosen.length ? chosen.at(-1)[0] + room : first + room / 3) && slot <= last - room / 4) {
      chosen.push([slot, `${asText(time).replace(/(?<=\d)[ T](?=\d)/, "<br>")}<br>${slot.toLocaleString("en")}`]);
    }
  }
  return ticks(chosen);
}

function showSlots(range) {
  for (const plot of linked) {
    const changes = Object.entries({ range: [...range], ...slotTicks(plot, range) });
    // Unlike relayout, update raises no event that would come back here.
    Plotly.update(plot, {}, Object.fromEntries(changes.map(([key, value]) => [`xaxis.${key}`, value])));
  }
}

function layout(plot, panel, chart, labelled) {
  const axis = (letter, title) => ({
    title: { text: asText(title).replace("\n", "<br>"), standoff: 6 }, gridcolor: "#e9ebee", zeroline: false, exponentformat: "none",
    separatethousands: true, ...(panel.log.includes(letter) && { type: "log", ...ticks(panel.ticks[letter]) }),
  });
  const xaxis = axis("x", labelled ? panel.xlabel : ""), yaxis = axis("y", panel.ylabel), narrow = plot.clientWidth < 500;
  const margin = { l: narrow ? 56 : 78, r: 8, t: 6, b: !labelled ? 4 : chart.times.length ? 72 : 44 };
  if (panel.y_range) yaxis.range = panel.y_range;
  if (panel.whole_y) Object.assign(yaxis, { tickformat: ",d", dtick: Math.ceil(Math.abs(panel.y_range[1] - panel.y_range[0]) / 4) });
  if (panel.map) {
    const every = Math.ceil(panel.map.names.length / (panel.height * 6)), longest = narrow ? 8 : 11;
    const short = (name) => asText(name.length > longest ? `…${name.slice(1 - longest)}` : name);
    const names = panel.map.names.map((name, row) => [row, short(name)]).filter(([row]) => row % every === 0);
    Object.assign(yaxis, ticks(names), { autorange: "reversed", tickfont: { size: 10 } });
  }
  if (chart.slots) {
    Object.assign(xaxis, { range: [...chart.slots], showticklabels: labelled, tickangle: 0, ...slotTicks(plot, chart.slots) });
    yaxis.fixedrange = true;
  } else xaxis.automargin = yaxis.automargin = true;
  return {
    xaxis, yaxis, margin, height: panel.height * 80 + margin.b, showlegend: false, shapes: panel.guides.map(shape),
    font: { family: "system-ui, sans-serif", size: 12, color: "#1f2430" }, hoverlabel: { namelength: -1 },
  };
}

function panelTraces(panel, styles) {
  return [...panel.series.flatMap((one) => traces(one, styles.get(one.label))), ...(panel.map ? [mapTrace(panel.map)] : [])];
}

async function drawChart(place, chart) {
  const styles = new Map(chart.legend), legend = element("div", "", "legend"), grid = element("div", "", "panels");
  if (chart.legend_title) legend.append(element("b", chart.legend_title));
  for (const [label, [color, symbol, kind]] of chart.legend.filter(([label]) => label)) {
    const mark = element("i", SYMBOLS[kind === "curve" ? symbol : kind]), entry = element("span", label);
    mark.style.color = color;
    entry.prepend(mark);
    legend.append(entry);
  }
  grid.style.setProperty("--columns", chart.columns);
  place.replaceChildren(legend, grid);
  for (const [at, panel] of chart.panels.entries()) {
    const cell = element("div"), plot = Object.assign(element("div"), { times: chart.times });
    cell.append(...(panel.title ? [element("h3", panel.title)] : []), plot);
    grid.append(cell);
    const labelled = !chart.slots || !!panel.map || at === chart.panels.length - 1;
    await Plotly.newPlot(plot, panelTraces(panel, styles), layout(plot, panel, chart, labelled), CONFIG);
    if (chart.slots) {
      linked.push(plot);
      plot.on("plotly_relayout", () => showSlots(plot.layout.xaxis.range));
    }
    await new Promise((next) => setTimeout(next));  // lets the page show what is drawn so far
  }
}

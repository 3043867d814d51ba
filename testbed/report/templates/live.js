"use strict";
const REFRESH_MS = 1000, PATIENCE_MS = 4000, BLUE = "#0b6bb3", RED = "#c8372d";
const byId = (id) => document.getElementById(id), main = document.querySelector("main");
const number = (value) => Number(value ?? 0).toLocaleString("en", { maximumFractionDigits: 2 });
const clock = (ns) => (Number(ns) ? new Date(Number(ns) / 1e6).toLocaleString() : "");
const count = (value, noun) => `${number(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;
const traffic = (sum, way) => `${count(sum?.[`messages_${way}`], "message")}, ${count(sum?.[`bytes_${way}`], "byte")}`;
let lastHeard = null;

function announce(kind, text) {
  Object.assign(byId("banner"), { className: `lead ${kind}`, textContent: text });
  document.title = `${text.split(/[.:]/)[0]} · cusum-testbed`;
  main.classList.toggle("stale", kind === "lost");
}

function fill(table, header, rows, isBad = () => false) {
  const line = (tag, cells, kind) => {
    const row = element("tr", "", kind);
    row.append(...cells.map((cell) => element(tag, cell, cell.length > 40 ? "long" : "")));
    return row;
  };
  const lines = rows.map((cells, at) => line("td", cells, isBad(at) ? "bad" : ""));
  table.replaceChildren(...(rows.length ? [line("th", header), ...lines] : [line("td", ["None."])]));
}

function drivers({ drivers: names, directions }) {
  return names.map((name, at) => name + (directions[at] > 0 ? " (up)" : directions[at] < 0 ? " (down)" : "")).join(", ");
}

function showStatus(status) {
  const incident = status.open_incident, blind = status.warnings.length || Number(status.absent_sensors);
  if (incident) announce("alarm", `Incident ${incident.number} is open${incident.drivers.length ? `: ${drivers(incident)}` : ""}.`);
  else if (blind) announce("doubtful", "No open incident, but not every sensor is being heard.");
  else announce("quiet", "All quiet.");
  const absent = Number(status.absent_sensors) ? `; ${number(status.absent_sensors)} absent, such as ${status.absent_names.slice(0, 5).join(", ")}` : "";
  const facts = [
    ["Detector", `${status.scheme} on ${count(status.sensors, "sensor")}${absent}`],
    ["Now", `slot ${number(status.slots)}, statistic ${number(status.statistic)} of ${number(status.threshold)}${status.waiting_for ? `; waiting for ${status.waiting_for}` : ""}`],
    ["So far", `${count(status.alarms, "alarm")} in ${count(status.incidents, "incident")}, ${number(status.unacknowledged)} not acknowledged`],
    ["Real traffic", `in: ${traffic(status.traffic, "up")}; out: ${traffic(status.traffic, "down")}`],
    ["Modelled", `${count(status.totals?.sent, "packet")}, ${count(status.totals?.bytes_up, "byte")}`],
  ];
  byId("facts").replaceChildren(...facts.map(([label, text]) => {
    const row = element("tr");
    row.append(element("th", label), element("td", text));
    return row;
  }));
  byId("warnings").replaceChildren(...status.warnings.slice(0, 8).map((warning) => element("li", warning)));
}

async function showHistory(history, threshold) {
  const column = (at) => history.map((row) => row[at]), x = column(0), top = Math.max(threshold, ...column(2));
  const series = [{ label: "statistic", x, y: column(1), kind: "line" }, { label: "threshold", x, y: column(2), kind: "steps" }];
  const ceiling = Math.min(Math.max(top, ...column(1)), 2 * top), floor = Math.max(Math.min(-0.02 * top, ...column(1)), -top);
  const panel = { xlabel: "slot", ylabel: "statistic", series, log: "", guides: [], y_range: [floor, 1.08 * ceiling], height: 3 };
  const legend = [["statistic", [BLUE, "", "line"]], ["threshold", [RED, "", "line"]]];
  const chart = { panels: [panel], columns: 1, times: [], legend }, plot = byId("chart").querySelector(".js-plotly-plot");
  if (!plot) await drawChart(byId("chart"), chart);
  const drawn = byId("chart").querySelector(".js-plotly-plot");
  // The revision keeps a reader's zoom across updates.
  await Plotly.react(drawn, panelTraces(panel, new Map(legend)), { ...layout(drawn, panel, chart, true), uirevision: 1 }, CONFIG);
}

async function show({ status, incidents, sources, more_sources: more, history }) {
  main.hidden = false;
  showStatus(status);
  incidents.sort((one, other) => other.number - one.number);
  fill(byId("incidents"), ["Incident", "State", "Time", "Slots", "Alarms", "Sensors", "Note"], incidents.map((one) => [
    one.number, (Number(one.closed_at_ns) ? "closed" : "open") + (Number(one.acknowledged_at_ns) ? ", acknowledged" : ""),
    clock(one.time_ns ?? one.opened_at_ns), `${number(one.first)} to ${number(one.last)}`, number(one.alarms), drivers(one), one.note,
  ]), (at) => !Number(incidents[at].closed_at_ns));
  fill(byId("sources"), ["Source", "Health", "Sensors", "Lag", "Last heard", "In", "Out", "Problem"], sources.map((one) => [
    one.name, one.health.replace("HEALTH_", "").replace("_", " ").toLowerCase(), number(one.sensors), `${number(one.lag_seconds)} s`,
    `${number(one.silent_seconds)} s ago`, traffic(one.traffic, "up"), traffic(one.traffic, "down"), one.problem,
  ]), (at) => sources[at].health !== "HEALTH_OK");
  byId("more").textContent = more ? `And ${number(more)} more. Those with a problem come first.` : "";
  await showHistory(history, status.threshold);
}

async function refresh() {
  const token = sessionStorage.getItem("token"), headers = token ? { Authorization: `Bearer ${token}` } : {};
  let state;
  try {
    const response = await fetch("state", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    byId("login").hidden = response.status !== 401;
    if (response.status === 401) return announce("lost", token ? "That token was refused." : "This server needs a token.");
    state = await response.json();
  } catch {
    announce("lost", `Lost the server. ${lastHeard ? `What you see is from ${lastHeard.toLocaleTimeString()}. ` : ""}Trying again…`);
  }
  setTimeout(refresh, REFRESH_MS);
  if (state) {
    lastHeard = new Date();
    await show(state);
  }
}

byId("enter").onclick = () => {
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^ -~]/g, "?"));
  byId("login").hidden = true;
  refresh();
};
byId("token").onkeydown = (event) => event.key === "Enter" && byId("enter").click();
refresh();

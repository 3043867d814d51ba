"use strict";
// Plotly and the charts are packed into the page, which makes it a third of the size.
async function unpack(id) {
  const text = atob(document.getElementById(id).textContent), bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

(async () => {
  document.head.append(element("script", await unpack("plotly")));
  const charts = JSON.parse(await unpack("charts")), places = document.querySelectorAll(".chart");
  for (const [at, chart] of charts.entries()) await drawChart(places[at], chart);
  for (const button of document.querySelectorAll("[data-zoom]")) {
    button.onclick = () => {
      showSlots(button.dataset.zoom.split(" ").map(Number));
      places[0].scrollIntoView({ behavior: "smooth" });
    };
  }
  document.body.dataset.drawn = "yes";
})();

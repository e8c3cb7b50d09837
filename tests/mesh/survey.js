// Chooses each group of a map's page in turn, and writes down what the browser then shows.
"use strict";

const nodes = [...document.querySelectorAll("svg .node")];
const showing = (part) =>
  nodes
    .filter((node) => getComputedStyle(node.querySelector(part)).visibility === "visible")
    .map((node) => node.dataset.id);
const centre = (node) => {
  const box = node.querySelector(".body").getBoundingClientRect();
  return [box.x + box.width / 2, box.y + box.height / 2];
};
const seen = {
  places: Object.fromEntries(nodes.map((node) => [node.dataset.id, centre(node)])),
  links: document.querySelectorAll("svg .link").length,
  backbone: [...document.querySelectorAll("svg .node.backbone")].map((node) => node.dataset.id),
  marked: nodes.filter((node) => getComputedStyle(node.querySelector(".body")).stroke === "rgb(192, 57, 43)").map((node) => node.dataset.id),
  names: [...document.querySelectorAll("table:first-of-type td:nth-child(2)")].map((cell) => cell.textContent),
  injected: document.querySelectorAll("img, b").length,
  fetched: performance.getEntriesByType("resource").length,
  first: showing(".halo"),
  groups: {},
};
for (const label of document.querySelectorAll("label")) {
  label.click();
  seen.groups[label.textContent] = { relays: showing(".halo"), listeners: showing(".dot") };
}
const report = Object.assign(document.createElement("script"), { id: "seen", type: "application/json" });
report.textContent = JSON.stringify(seen).replaceAll("<", "\\u003c");
document.body.append(report);

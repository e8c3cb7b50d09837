// Writes down what the browser shows of a history's page.
"use strict";

const page = document.querySelector("svg").getBoundingClientRect();
const isShown = (element) => {
  const box = element.getBoundingClientRect();
  return box.width > 0 && box.height > 0 && box.left >= page.left && box.right <= page.right;
};
const rows = [...document.querySelectorAll("svg .row")].map((row) => [
  row.querySelector("text").textContent,
  [...row.querySelectorAll("rect")].filter(isShown).map((bar) => bar.getAttribute("class")),
]);
const seen = {
  heading: document.querySelector("h1").textContent,
  rows: Object.fromEntries(rows),
  worst: document.querySelector("td:nth-child(2)").textContent,
  injected: document.querySelectorAll("img, b").length,
  fetched: performance.getEntriesByType("resource").length,
};
const report = Object.assign(document.createElement("script"), { id: "seen", type: "application/json" });
report.textContent = JSON.stringify(seen).replaceAll("<", "\\u003c");
document.body.append(report);

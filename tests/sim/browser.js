// Appended to a report: works its controls as a reader would, and leaves what it saw in the page.
(async () => {
  const one = (selector) => document.querySelector(selector);
  const all = (selector) => [...document.querySelectorAll(selector)];
  const isShown = (element) => element.getBoundingClientRect().width > 0;
  const nodes = (role = "") => all(`.replay circle${role}`).filter(isShown).length;
  const places = () => all(".replay circle").map((node) => node.getBoundingClientRect().x).join();
  const set = (selector, key, value, event) => {
    one(selector)[key] = value;
    one(selector).dispatchEvent(new Event(event));
  };
  const moves = async (action) => {
    const before = places();
    action();
    await new Promise((resolve) => setTimeout(resolve, 500));
    return places() !== before;
  };

  const seen = {
    heading: one("h2").textContent,
    cell: all("td")[1].textContent,
    legend: all("figure:first-child text").at(-2).textContent.trim(),
    option: one("option").textContent,
    injected: all("img").length,
    fetched: all("[src], [href]").length + performance.getEntriesByType("resource").length,
    rows: all("tr").length,
    plots: all("figure svg").filter(isShown).length,
    flooding: { nodes: nodes(), source: nodes(".source"), member: nodes(".member"), forwarder: nodes(".forwarder") },
    seekingMoves: await moves(() => set("input", "value", 8, "input")),
    clock: one("output").textContent,
    playingMoves: await moves(() => one("button").click()),
    pausingStops: !(await moves(() => one("button").click())),
  };
  set("select", "selectedIndex", 3, "change");
  seen.nodesInLastCase = nodes();

  const answer = Object.assign(document.createElement("script"), { id: "seen", type: "application/json" });
  answer.textContent = JSON.stringify(seen).replaceAll("<", "\\u003c");
  document.body.append(answer);
})();

// Plays back each scenario's recorded runs. A frame holds [x, y, roles] for every node.
"use strict";

const ROLES = { source: 1, member: 2, forwarder: 4, dead: 8 };
// Positions are in hundredths of the radio range.
const RANGE = 100;
// Real seconds that a whole run takes to play.
const PLAY_TIME = 30;

function shape(name) {
  return document.createElementNS("http://www.w3.org/2000/svg", name);
}

function nodesAt({ frames, duration }, time) {
  const place = Math.min(time / duration, 1) * (frames.length - 1);
  const step = Math.floor(place);
  const next = frames[Math.min(step + 1, frames.length - 1)];
  return frames[step].map(([x, y, roles], id) => ({
    x: x + (next[id][0] - x) * (place - step),
    y: -(y + (next[id][1] - y) * (place - step)),
    roles: roles & ROLES.dead ? ROLES.dead : roles,
  }));
}

// The box that holds every node at every time, with north up.
function bounds({ frames }) {
  let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const [x, y] of frames.flat()) {
    [left, right] = [Math.min(left, x), Math.max(right, x)];
    [top, bottom] = [Math.min(top, -y), Math.max(bottom, -y)];
  }
  const size = Math.max(right - left, bottom - top, RANGE);
  const margin = size / 25;
  return { size, box: [left - margin, top - margin, right - left + 2 * margin, bottom - top + 2 * margin] };
}

function pairsInRange(nodes) {
  const sorted = [...nodes].sort((a, b) => a.x - b.x);
  const pairs = [];
  sorted.forEach((a, index) => {
    for (let other = index + 1; other < sorted.length && sorted[other].x - a.x <= RANGE; other++) {
      const b = sorted[other];
      if (Math.hypot(a.x - b.x, a.y - b.y) <= RANGE) pairs.push([a, b]);
    }
  });
  return pairs;
}

// Path data for the idle links, and for those from a sender to a node that wants its packets.
// A replay lists its pairs if they come from a table of links.
function links(nodes, { pairs }) {
  const carries = (a, b) =>
    a.roles & (ROLES.source | ROLES.forwarder) && b.roles & (ROLES.member | ROLES.forwarder);
  const paths = ["", ""];
  for (const [a, b] of pairs?.map((pair) => pair.map((id) => nodes[id])) ?? pairsInRange(nodes)) {
    if (a.roles !== ROLES.dead && b.roles !== ROLES.dead) {
      paths[carries(a, b) || carries(b, a) ? 1 : 0] += `M${a.x} ${a.y}L${b.x} ${b.y}`;
    }
  }
  return paths;
}

class Player {
  constructor(section) {
    this.root = section.querySelector(".replay");
    this.cases = JSON.parse(section.querySelector("script").textContent);
    for (const name of ["select", "button", "input", "output", "svg", "g"]) {
      this[name] = this.root.querySelector(name);
    }
    this.select.append(...this.cases.map(({ name }) => new Option(name)));
    this.select.addEventListener("change", () => this.load());
    this.input.addEventListener("input", () => this.draw());
    this.button.addEventListener("click", () => (this.timer ? this.pause() : this.play()));
    this.load();
    this.seek(this.replay.duration / 2);
  }

  // Keeps the time, so that variants can be compared at one moment.
  load() {
    this.replay = this.cases[this.select.selectedIndex].replay;
    this.input.max = this.replay.duration;
    const { size, box } = bounds(this.replay);
    this.svg.setAttribute("viewBox", box.join(" "));
    this.g.replaceChildren();
    const radius = size / Math.max(60, 7 * Math.sqrt(this.replay.frames[0].length));
    this.replay.frames[0].forEach((_, id) => {
      const circle = this.g.appendChild(shape("circle"));
      circle.setAttribute("r", radius);
      circle.appendChild(shape("title")).textContent = `node ${id}`;
    });
    this.draw();
  }

  seek(time) {
    this.input.value = time;
    this.draw();
  }

  draw() {
    const time = this.input.valueAsNumber;
    const nodes = nodesAt(this.replay, time);
    nodes.forEach(({ x, y, roles }, id) => {
      const circle = this.g.children[id];
      circle.setAttribute("cx", x);
      circle.setAttribute("cy", y);
      circle.setAttribute("class", Object.keys(ROLES).filter((role) => roles & ROLES[role]).join(" "));
    });
    const paths = this.svg.querySelectorAll("path");
    links(nodes, this.replay).forEach((data, index) => paths[index].setAttribute("d", data));
    for (const count of this.root.querySelectorAll("[data-role]")) {
      count.textContent = nodes.filter(({ roles }) => roles & ROLES[count.dataset.role]).length;
    }
    this.output.textContent = `${time.toFixed(1)} s`;
  }

  isAtEnd() {
    return this.input.valueAsNumber >= this.replay.duration;
  }

  play() {
    if (this.isAtEnd()) this.seek(0);
    let last = performance.now();
    this.button.textContent = "Pause";
    this.timer = setInterval(() => {
      const now = performance.now();
      this.seek(this.input.valueAsNumber + ((now - last) / 1000 / PLAY_TIME) * this.replay.duration);
      last = now;
      if (this.isAtEnd()) this.pause();
    }, 33);
  }

  pause() {
    clearInterval(this.timer);
    this.timer = null;
    this.button.textContent = "Play";
  }
}

for (const section of document.querySelectorAll("section")) new Player(section);

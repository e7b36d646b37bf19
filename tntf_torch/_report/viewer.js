"use strict";
const PAGE = 20;
const byId = (id) => document.getElementById(id);
let first = 0;

// Strings are appended as text nodes, so nothing from a file is ever read as markup.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function comparison({ title, pictures: [before, after] }) {
  const slider = element("input", { type: "range", value: 50, ariaLabel: `${title}: share of the input` });
  const frame = element(
    "div",
    { className: "comparison" },
    element("img", { src: after, alt: "result" }),
    element("img", { src: before, alt: "input", className: "before" }),
    slider,
  );
  slider.addEventListener("input", () => frame.style.setProperty("--split", `${slider.value}%`));
  return element("figure", {}, frame, element("figcaption", {}, title));
}

function smallFigure({ title, picture }, className) {
  const image = element("img", { src: picture, alt: title, className });
  return element("figure", {}, image, element("figcaption", {}, title));
}

function card({ name, state, warnings = [], notes = [], comparisons = [], error, kernel }) {
  const list = (className, lines) => element("ul", { className }, ...lines.map((line) => element("li", {}, line)));
  const small = Object.entries({ error, kernel }).flatMap(([kind, shown]) => (shown ? [smallFigure(shown, kind)] : []));
  return element(
    "article",
    { className: state },
    element("h2", {}, element("span", { className: "state" }, state), element("bdi", {}, name)),
    list("warnings", warnings),
    element("div", { className: "figures" }, ...comparisons.map(comparison), ...small),
    list("notes", notes),
  );
}

function chosenEntries() {
  const words = byId("search").value.toLowerCase();
  const wanted = byId("state").value;
  return [...document.querySelectorAll("script[data-state]")].filter(
    ({ dataset }) => (!wanted || dataset.state === wanted) && dataset.name.toLowerCase().includes(words),
  );
}

function showPlace() {
  const count = chosenEntries().length;
  byId("place").textContent = count ? `${first + 1}–${Math.min(first + PAGE, count)} of ${count}` : "none";
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE >= count;
}

function showFrom(index) {
  first = index;
  const cards = chosenEntries().slice(first, first + PAGE).map((entry) => card(JSON.parse(entry.textContent)));
  document.querySelector("main").replaceChildren(...cards);
  showPlace();
  window.scrollTo(0, 0);
}

byId("search").addEventListener("input", () => showFrom(0));
byId("state").addEventListener("change", () => showFrom(0));
byId("previous").addEventListener("click", () => showFrom(first - PAGE));
byId("next").addEventListener("click", () => showFrom(first + PAGE));
// The later entries are still being read, so a search that was made meanwhile is made again.
document.addEventListener("DOMContentLoaded", () => (byId("search").value || byId("state").value ? showFrom(first) : showPlace()));
showFrom(0);

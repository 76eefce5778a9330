// Sorting, and the choice of scenario and policy. Without scripts, every table simply shows.

const byId = (id) => document.getElementById(id);
const courses = JSON.parse(byId("data").textContent);
const sections = [...document.querySelectorAll(".course")];
const nameOf = (row) => row.querySelector(".name").textContent;
let chosenName = document.querySelector(".course .new.complete .name")?.textContent;

function sortBy(header) {
  const body = header.closest("table").tBodies[0], before = header.getAttribute("aria-sort");
  const rises = before ? before === "descending" : header.dataset.best !== "high";
  const key = (row) => {
    const cell = row.cells[header.cellIndex];
    return "value" in cell.dataset ? JSON.parse(cell.dataset.value) : cell.textContent;
  };
  const compare = (a, b) => (typeof a === "string" ? a.localeCompare(b) : a - b) * (rises ? 1 : -1);
  const rows = [...body.rows], known = rows.filter((row) => key(row) !== null);
  body.append(...known.sort((a, b) => compare(key(a), key(b))), ...rows.filter((row) => key(row) === null));
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", rises ? "ascending" : "descending");
}

function choose(name) {
  chosenName = name;
  show();
}

function show() {
  const place = byId("course").selectedIndex, course = courses[place];
  const chosen = course.policies.find((each) => each.name === chosenName) ?? course.policies[0];
  sections.forEach((section, at) => (section.hidden = at !== place));
  for (const row of sections[place].querySelectorAll("tbody tr")) row.classList.toggle("chosen", nameOf(row) === chosen?.name);
  byId("policy").replaceChildren(...course.policies.map((each) => new Option(each.name, each.name, false, each === chosen)));
  byId("charts").hidden = !chosen;
  if (!chosen) return;
  const [speed, duel, ledger, dispatch] = ["speed", "duel", "ledger", "dispatch"].map(byId);
  const scrolled = scrollY; // emptying the charts shortens the page for a moment
  for (const box of [speed, duel, ledger, dispatch]) box.replaceChildren();
  const cost = chosen.dayCost === null ? "" : `: ${chosen.dayCost.toFixed(2).replace("-", "−")} ${course.currency}`;
  byId("duel-title").textContent = `The lead of ${chosen.name} over each rival`;
  byId("dispatch-title").textContent = `${chosen.name} on ${course.day}${cost}`;
  drawSpeed(speed, course, chosen, (policy) => choose(policy.name));
  drawDuel(duel, course, chosen);
  drawLedger(ledger, course, chosen, byId("baseline").selectedIndex === 0);
  drawDispatch(dispatch, course, chosen);
  scrollTo(scrollX, scrolled);
}

function showLinked(link) {
  byId("course").selectedIndex = Math.max(0, sections.findIndex((section) => `#${section.id}` === link));
  show();
}

for (const header of document.querySelectorAll(".sortable thead th")) header.addEventListener("click", () => sortBy(header));
for (const row of document.querySelectorAll(".course tr.complete")) row.addEventListener("click", () => choose(nameOf(row)));
for (const link of document.querySelectorAll(".matrix a")) {
  link.addEventListener("click", () => {
    chosenName = nameOf(link.closest("tr"));
    showLinked(link.hash);
  });
}
if (courses.length) {
  byId("choices").hidden = false;
  byId("policy").addEventListener("change", (event) => choose(event.target.value));
  for (const id of ["course", "baseline"]) byId(id).addEventListener("change", show);
  addEventListener("resize", show);
  showLinked(location.hash);
}

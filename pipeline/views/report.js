"use strict";
const names = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading, body) {
  const numeric = heading.classList.contains("number");
  const first = numeric ? "descending" : "ascending";
  const other = numeric ? "ascending" : "descending";
  const order = heading.getAttribute("aria-sort") === first ? other : first;
  for (const each of heading.parentNode.cells) each.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order);

  const sign = order === "ascending" ? 1 : -1;
  const rows = [...body.rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    const number = parseFloat((cell.dataset.value ?? "").replace("inf", "Infinity"));
    return { row, text: cell.textContent, number };
  });
  // Missing values go last in either order.
  const byNumber = (a, b) => isNaN(a.number) - isNaN(b.number) || sign * (a.number - b.number) || 0;
  rows.sort(numeric ? byNumber : (a, b) => sign * names.compare(a.text, b.text));
  body.append(...rows.map(({ row }) => row));
}

function filterBy(text, body, count) {
  const wanted = text.trim().toLowerCase();
  let shown = 0;
  for (const row of body.rows) {
    const labels = [...row.cells].filter((cell) => !("value" in cell.dataset));
    row.hidden = !labels.some((cell) => cell.textContent.toLowerCase().includes(wanted));
    shown += !row.hidden;
  }
  count.textContent = `${shown} of ${body.rows.length} rows`;
}

for (const sheet of document.querySelectorAll(".sheet")) {
  const body = sheet.querySelector("tbody");
  for (const heading of sheet.querySelectorAll("th")) {
    heading.addEventListener("click", () => sortBy(heading, body));
  }
  sheet.querySelector("input")?.addEventListener("input", (event) => {
    filterBy(event.target.value, body, sheet.querySelector("output"));
  });
}

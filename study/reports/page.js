"use strict";

for (const input of document.querySelectorAll(".table input")) {
  const box = input.closest(".table");
  const rows = [...box.querySelectorAll("tbody tr")];
  // A folded cell counts by its summary, so that a row never matches on what cannot be seen.
  const texts = rows.map((row) =>
    [...row.cells]
      .map((cell) => (cell.querySelector("summary") ?? cell).textContent.toLowerCase())
      .join(" "),
  );
  input.addEventListener("input", () => {
    const words = input.value.toLowerCase().split(/\s+/).filter(Boolean);
    rows.forEach((row, i) => (row.hidden = !words.every((word) => texts[i].includes(word))));
    const shown = rows.filter((row) => !row.hidden).length;
    box.querySelector("output").value = words.length ? `${shown} of ${rows.length} rows` : "";
  });
}

for (const arrow of document.querySelectorAll('[id^="arrow-"]')) {
  arrow.addEventListener("click", () => {
    const content = document.getElementById(arrow.id.replace("arrow-", "message-"));
    content.closest("tr").hidden = false;
    content.open = true;
    content.scrollIntoView({ block: "center" });
  });
}

function saveSvg(figure, svg) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([svg], { type: "image/svg+xml" }));
  link.download = `${figure.dataset.name}.svg`;
  link.click();
}

for (const figure of document.querySelectorAll("figure:not(.map)")) {
  figure.querySelector("button").addEventListener("click", () => {
    saveSvg(figure, new XMLSerializer().serializeToString(figure.querySelector("svg")));
  });
}

// Only what is wider than the window says that it scrolls.
const widths = new ResizeObserver((changes) => {
  for (const { target } of changes) {
    target.parentNode.classList.toggle("wide", target.scrollWidth > target.clientWidth + 1);
  }
});
for (const box of document.querySelectorAll(".picture, .scroll")) widths.observe(box);

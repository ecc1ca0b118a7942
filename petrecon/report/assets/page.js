// Saving tables and copying methods paragraphs.
"use strict";

function saveFile(name, blob) {
  const link = Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(blob) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

// A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
function tsvCell(value) {
  if (typeof value === "number") return Number.isFinite(value) ? String(Number(value.toPrecision(9))) : "n/a";
  const text = value.replace(/[\x00-\x1f\x7f]/g, " ").replace(/^(?=\s*[-+=@])/, "'");
  return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
}

function saveTsv(name, rows) {
  const text = rows.map((row) => row.map(tsvCell).join("\t") + "\n").join("");
  saveFile(`${name}.tsv`, new Blob([text], { type: "text/tab-separated-values" }));
}

for (const button of document.querySelectorAll(".save-table")) {
  const section = button.closest("section");
  const content = (cell) => (cell.dataset.value ? Number(cell.dataset.value) : cell.textContent);
  button.onclick = () =>
    saveTsv(section.querySelector("h2").textContent, [...section.querySelectorAll("tr")].map((row) => [...row.cells].map(content)));
}

for (const button of document.querySelectorAll(".copy")) {
  const paragraph = button.previousElementSibling;
  button.onclick = async () => {
    getSelection().selectAllChildren(paragraph);
    try {
      await navigator.clipboard.writeText(paragraph.innerText);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected: press Ctrl+C";
    }
  };
}

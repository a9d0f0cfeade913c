// Shows a chart's numbers under the pointer. The page is whole without it.
for (const plot of document.querySelectorAll("[data-readout]")) {
  const cursor = plot.querySelector(".cursor");
  const box = plot.querySelector(".readout");

  const show = (event) => {
    const data = JSON.parse(plot.dataset.readout);
    if (!data.x.length) return;
    const frame = plot.getBoundingClientRect();
    const x = (100 * (event.clientX - frame.left)) / frame.width;
    const away = (index) => Math.abs(data.x[index] - x);
    const nearest = data.x.reduce((best, _, index) => (away(index) < away(best) ? index : best), 0);
    const lines = data.series.map(([label, texts]) => `${label}: ${texts[nearest]}`);
    box.textContent = [data.names[nearest], ...lines].join("\n");
    box.classList.toggle("left", x > 50);
    cursor.style.left = `${data.x[nearest]}%`;
    plot.classList.add("pointed");
  };

  plot.addEventListener("pointermove", show);
  plot.addEventListener("pointerdown", show);
  plot.addEventListener("pointerleave", (event) => {
    // A finger leaves as soon as it lifts, which is when its owner wants to read.
    if (event.pointerType === "mouse") plot.classList.remove("pointed");
  });
}

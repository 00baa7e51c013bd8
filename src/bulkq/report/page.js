for (const plot of document.querySelectorAll(".plot")) {
  const tips = JSON.parse(plot.dataset.tips);
  const box = plot.querySelector("output"), spot = plot.querySelector(".spot");
  let shown = 0;
  const show = (index) => {
    if (!tips.length) return;
    shown = Math.max(0, Math.min(index, tips.length - 1));
    const [x, y, text] = tips[shown];
    box.textContent = text;
    Object.assign(box.style, x > 50 ? { left: "0", right: "auto" } : { left: "auto", right: "0" });
    Object.assign(spot.style, { left: x + "%", bottom: y + "%" });
    box.hidden = spot.hidden = false;
  };
  const point = (event) => {
    const area = plot.getBoundingClientRect();
    const away = ([x, y]) => Math.hypot(
      area.left + (x * area.width) / 100 - event.clientX,
      plot.dataset.scattered * (area.bottom - (y * area.height) / 100 - event.clientY));
    show(tips.reduce((best, tip, index) => (away(tip) < away(tips[best]) ? index : best), 0));
  };
  const hide = () => { box.hidden = spot.hidden = true; };
  plot.addEventListener("pointermove", point);
  plot.addEventListener("pointerdown", point);
  plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
  plot.addEventListener("focus", () => show(shown));
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step) show(shown + step);
  });
}

// Draws the figures that the page holds, keeps linked ones on one x range, and takes the keys.
"use strict";
(async () => {
  const { figures, arrays } = JSON.parse(document.getElementById("plots").textContent);
  const [numbers] = await Promise.all([Promise.all(arrays.map(unpacked)), loadPlotly()]);
  const reset = document.getElementById("reset");
  // Under a finger, a drag must scroll the page, so the buttons do the zooming.
  const byTouch = matchMedia("(pointer: coarse), (max-width: 640px)");
  const config = {
    responsive: true, displaylogo: false, showTips: false, doubleClick: false,
    modeBarButtons: [["zoom2d", "pan2d", "toImage"]], ...(byTouch.matches && { displayModeBar: false }),
  };

  const plots = [...document.querySelectorAll(".plot")].map((div) => {
    const figure = figures[div.dataset.figure], { xaxis, yaxis } = figure.layout;
    const series = figure.data.map((data) => new Series(data, numbers));
    return { div, figure, series, xaxis, yaxis, isMap: Boolean(yaxis.scaleanchor), box: div.parentElement };
  });
  // A browser draws each dot on its own, so the page's plots share an allowance.
  const crowded = plots.flatMap((plot) => plot.series).filter((s) => s.isDots && s.x.length > 2000).length;
  const most = Math.floor(Math.min(Math.max(60_000 / crowded, 2500), 10_000));

  // A view is in the data's own numbers. Plotly's ranges are logarithms, or dates as text.
  const toRange = ({ type }, view) => view.map(type === "log" ? Math.log10 : type === "date" ? stamp : Number);
  const toView = ({ type }, range) => range.map(type === "log" ? (v) => 10 ** v : type === "date" ? unstamp : Number);

  function span(arrays, isLog) {
    let low = Infinity, high = -Infinity;
    for (const values of arrays)
      for (const v of values) if (Number.isFinite(v) && (v > 0 || !isLog)) low = Math.min(low, v), high = Math.max(high, v);
    return [low, high];
  }

  // The x range of all that the linked plots hold, so that they line up before any zoom.
  function extent(group) {
    if (group[0].xaxis.type === "category") return undefined;
    const isLog = group[0].xaxis.type === "log";
    const [low, high] = span(group.flatMap((plot) => plot.series.map((s) => s.x)), isLog);
    if (!(low < high)) return undefined;
    const margin = isLog ? (high / low) ** 0.02 : (high - low) / 200;
    return isLog ? [low / margin, high * margin] : [low - margin, high + margin];
  }

  // The y range of what is in view: a narrow band shows only once y follows the zoom.
  function heights(plot) {
    const usual = plot.yaxis.range && toView(plot.yaxis, plot.yaxis.range);
    if (!plot.x || !usual || plot.yaxis.type === "log" || plot.xaxis.type === "log") return usual;
    const seen = plot.series.flatMap((s) => [s.y, s.low, s.high].filter(Boolean).map((y) => s.inView.map((k) => y[k])));
    const [low, high] = span(seen), margin = 0.06 * (high - low);
    const view = [Math.max(low - margin, usual[0]), Math.min(high + margin, usual[1])];
    return view[0] < view[1] ? view : usual;
  }

  // Left to itself, Plotly labels every digit of a log axis, one over another.
  function logTicks([low, high], room) {
    const decades = Math.log10(high / low), tickvals = [];
    if (!(decades > 0.8)) return { nticks: Math.floor(room), tickformat: ".3~g" };
    const digits = decades * 3 <= room ? [1, 2, 5] : decades * 2 <= room ? [1, 3] : [1];
    const stride = Math.ceil(decades / room);
    for (let power = stride * Math.floor(Math.log10(low) / stride); 10 ** power <= high; power += stride)
      for (const digit of digits) tickvals.push(Number(`${digit}e${power}`));
    return { tickvals, ticktext: tickvals.map((v) => (v < 1e-3 || v >= 1e5 ? v.toExponential().replace("e+", "e") : String(v))) };
  }

  function axis(given, view, room) {
    return {
      zeroline: false, showline: true, exponentformat: "power", minexponent: 5, automargin: true,
      ...given, title: { ...given.title, standoff: 6, font: { size: 12 } },
      ...(view ? { range: toRange(given, view) } : { autorange: true }),
      ...(view && given.type === "log" && logTicks(view, room)),
    };
  }

  // `plot.x` and `plot.y` are the reader's zoom; without them, all is shown.
  async function draw(plot) {
    let traces = plot.series.map((s) => s.trace(plot.x, plot.isMap ? plot.y : undefined, most));
    const x = plot.x ?? plot.extent, y = plot.y ?? heights(plot);
    if (y && !plot.isMap) traces = traces.map((trace, k) => (plot.series[k].isCross ? pinned(trace, y) : trace));
    const layout = {
      xaxis: axis(plot.xaxis, x, plot.div.clientWidth / 75), yaxis: axis(plot.yaxis, y, plot.div.clientHeight / 40),
      shapes: plot.figure.layout.shapes.map((shape) => ({ ...shape })), showlegend: true,
      annotations: plot.cursor ? [plot.cursor] : [],
      dragmode: byTouch.matches ? false : (plot.div.layout?.dragmode ?? "zoom"),
      margin: { l: byTouch.matches ? 52 : 72, r: 12, t: 24, b: 26 },
      paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#59636e" },
      legend: { font: { size: 11 }, orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      modebar: { bgcolor: "rgba(0,0,0,0)", color: "#8b949e", activecolor: "#1f6fb5" }, hoverlabel: { namelength: -1 },
    };
    traces.forEach((trace, k) => (trace.visible = plot.div.data?.[k].visible ?? true));
    tell(plot);
    await Plotly.react(plot.div, traces, layout, config);
  }

  function tell(plot) {
    const count = (n) => n.toLocaleString("en");
    const [dots] = plot.series.filter((s) => s.isDots && s.shown < s.there);
    const cut = plot.series.some((s) => !s.isDots && s.shown < s.there);
    const [short] = plot.series.filter((s) => s.x.length < s.rows);
    plot.box.querySelector(".thinned").textContent = [
      dots && `The dots are a fair sample: ${count(dots.shown)} of ${dots.fair ? "about " : ""}${count(dots.there)} rows.`,
      cut && !dots && "The line is thinned to the highs and lows of each narrow column.",
      short ? `The page holds ${count(short.x.length)} of the ${count(short.rows)} rows, and every row around each finding and extreme.`
        : (dots || cut) && "Zoom in to see every row.",
    ].filter(Boolean).join(" ");
  }

  function zoom(plot, x, y) {
    for (const other of plot.group) Object.assign(other, { x, y: other === plot ? y : undefined });
    reset.hidden = !plots.some((each) => each.x || each.y);
    return Promise.all(plot.group.map(draw));
  }

  const shown = (plot, name) => toView(plot[name], plot.div._fullLayout[name].range);

  function follow(plot, change) {
    const changed = (name) => Object.keys(change).some((key) => key.startsWith(`${name}.range`));
    if (change["xaxis.autorange"]) return zoom(plot);
    if (plot.xaxis.type === "category" || !(changed("xaxis") || changed("yaxis"))) return;
    zoom(plot, changed("xaxis") || plot.isMap ? shown(plot, "xaxis") : plot.x, changed("yaxis") || plot.isMap ? shown(plot, "yaxis") : undefined);
  }

  // Scale the view about its middle, or about the point being read, and shift it by shares of its width.
  function step(plot, scale, right = 0, up = 0) {
    if (plot.xaxis.type === "category") return;
    const moved = (name, shift, about) => {
      const [there, back] = plot[name].type === "log" ? [Math.log10, (v) => 10 ** v] : [Number, Number];
      const [low, high] = shown(plot, name).map(there), half = (scale * (high - low)) / 2;
      const middle = (scale < 1 && about !== undefined ? there(about) : (low + high) / 2) + shift * (high - low);
      return [middle - half, middle + half].map(back);
    };
    const x = moved("xaxis", right, plot.point?.[0]);
    if (plot.extent && x[1] - x[0] >= plot.extent[1] - plot.extent[0] && !right) return zoom(plot);
    return zoom(plot, x, plot.isMap ? moved("yaxis", up, plot.point?.[1]) : undefined);
  }

  // Move a cursor by some rows, or to another series, and say what is under it.
  function read(plot, rows, turn) {
    const readable = plot.series.filter((s) => s.y && s.inView.length);
    if (!readable.length) return;
    const before = readable.indexOf(plot.reading), first = Math.max(readable.findIndex((s) => !s.isDots), 0);
    const series = readable.at(before < 0 ? first : (before + turn) % readable.length), seen = series.inView.filter((k) => k >= 0);
    let at = series === plot.reading ? seen.indexOf(plot.row) : -1;
    if (at >= 0) at += Math.abs(rows) > 1 ? Math.sign(rows) * Math.ceil(seen.length / 20) : rows;
    else at = plot.point && series.rises ? seen.findIndex((k) => series.x[k] >= plot.point[0]) : seen.length >> 1;
    const k = seen[Math.min(Math.max(at, 0), seen.length - 1)], [x, y] = [series.x[k], series.y[k]];
    Object.assign(plot, { reading: series, row: k, point: [x, y] });
    const words = [`${worded(y)} at ${worded(x, series.dated)}`, ...series.notes(k)].join(", ");
    // Names were escaped for Plotly, so they are read back as markup that holds only text.
    const plain = new DOMParser().parseFromString(`${series.style.name || "value"}: ${words}`, "text/html");
    plot.box.querySelector("output").textContent = plain.body.textContent;
    const place = { x: series.named ? x : toRange(plot.xaxis, [x])[0], y: toRange(plot.yaxis, [y])[0] };
    plot.cursor = Number.isFinite(y) && { ...place, text: "", ax: 0, ay: -26, arrowcolor: "#d1242f", arrowwidth: 1.5 };
    return Plotly.relayout(plot.div, { annotations: plot.cursor ? [plot.cursor] : [] });
  }

  const ACTIONS = {
    "+": (p) => step(p, 1 / 3), "=": (p) => step(p, 1 / 3), "-": (p) => step(p, 3), 0: (p) => zoom(p), Escape: (p) => zoom(p),
    ArrowLeft: (p) => read(p, -1, 0), ArrowRight: (p) => read(p, 1, 0), ArrowUp: (p) => read(p, 0, -1), ArrowDown: (p) => read(p, 0, 1),
    PageUp: (p) => read(p, -2, 0), PageDown: (p) => read(p, 2, 0),
    ShiftArrowLeft: (p) => step(p, 1, -0.4), ShiftArrowRight: (p) => step(p, 1, 0.4),
    ShiftArrowUp: (p) => step(p, 1, 0, 0.4), ShiftArrowDown: (p) => step(p, 1, 0, -0.4),
  };

  // Bring a finding's plot into sight, with some forty rows to either side of its time.
  async function showEvidence({ panel, from, until }) {
    const named = plots.filter((p) => p.box.firstElementChild.textContent.includes(panel));
    const plot = named.find((p) => p.box.firstElementChild.textContent === panel) ?? named[0] ?? plots.find((p) => p.figure.link);
    const timed = plot?.figure.link ? plot : plots.find((p) => p.figure.link);
    if (from && timed && (plot === timed || plot.isMap)) {
      const series = timed.series.filter((s) => s.rises).reduce((a, b) => (b.x.length > a.x.length ? b : a));
      const ends = [series.find(Number(from)) - 40, series.find(Number(until ?? from)) + 40];
      const [low, high] = ends.map((k) => series.x[Math.min(Math.max(k, 0), series.x.length - 1)]);
      await zoom(timed, [low - (high - low) / 50, high + (high - low) / 50]);
    }
    plot?.box.scrollIntoView({ block: "center" });
    plot?.div.focus({ preventScroll: true });
  }

  // With a view box, a plot shrinks to the width of a printed page.
  function scalable({ div }) {
    const { width, height } = div._fullLayout;
    for (const svg of div.querySelectorAll(".main-svg")) svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    div.style.setProperty("--shape", `${width} / ${height}`);
  }

  for (const plot of plots) {
    const { link } = plot.figure;
    plot.group = link ? plots.filter((other) => other.figure.link === link) : [plot];
    plot.extent = link || plot.xaxis.type === "log" ? (plot.group[0].extent ?? extent(plot.group)) : undefined;
  }
  for (const plot of plots) {
    // Of linked plots one above another, only the lowest names their shared axis.
    const below = plot.div.closest("section > figure")?.nextElementSibling;
    if (plot.group.some((other) => other.box === below)) plot.xaxis.title.text = "";
    await draw(plot);
    scalable(plot);
    plot.div.on("plotly_afterplot", () => scalable(plot));
    await new Promise((done) => setTimeout(done)); // The page can be read while the rest is drawn.
  }
  for (const plot of plots) {
    plot.div.on("plotly_relayout", (change) => follow(plot, change));
    plot.div.on("plotly_doubleclick", () => zoom(plot));
    plot.div.onkeydown = (event) => {
      const action = ACTIONS[(event.shiftKey && event.key.startsWith("Arrow") ? "Shift" : "") + event.key];
      if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      action(plot);
    };
    for (const button of plot.box.querySelectorAll("button")) button.onclick = () => ACTIONS[button.value](plot);
  }
  for (const button of document.querySelectorAll(".evidence")) button.onclick = () => showEvidence(button.dataset);
  byTouch.onchange = () => plots.forEach(draw);
  reset.onclick = () => new Set(plots.filter((p) => p.x || p.y).map((p) => p.group[0])).forEach((plot) => zoom(plot));
  document.body.dataset.ready = "true";
})();

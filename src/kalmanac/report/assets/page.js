// Draws the figures that the page holds as JSON, and keeps linked ones on one x range.
"use strict";
(async () => {
  const { figures, arrays } = JSON.parse(document.getElementById("plots").textContent);
  const reset = document.getElementById("reset");

  const numbers = arrays.map(
    (text) => new Float64Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer),
  );
  // Plotly would read a number on a date axis in the reader's time zone; text it takes as it is.
  const stamp = (ms) => {
    if (Number.isNaN(ms)) return null;
    const whole = Math.floor(ms);
    return new Date(whole).toISOString().slice(0, -1) + Math.floor((ms - whole) * 10);
  };
  const fetched = (ref) => (Array.isArray(ref) ? ref : numbers[ref.array]);

  // A band is one closed outline for each stretch without a gap.
  function outline(x, low, high) {
    const xs = [], ys = [];
    for (let start = 0, end = 0; start < x.length; start = ++end) {
      while (end < x.length && !Number.isNaN(x[end] + low[end] + high[end])) end++;
      for (let k = start; k < end; k++) xs.push(x[k]), ys.push(high[k]);
      for (let k = end - 1; k >= start; k--) xs.push(x[k]), ys.push(low[k]);
      if (end > start) xs.push(NaN), ys.push(NaN);
    }
    return [xs, ys];
  }

  function trace({ x: ref, y, low, high, ...style }) {
    const [xs, ys] = low ? outline(fetched(ref), fetched(low), fetched(high)) : [fetched(ref), fetched(y)];
    const look = low
      ? { mode: "lines", fill: "toself", line: { width: 0 }, hoverinfo: "skip" }
      : { yhoverformat: ".7~g", hoverinfo: style.name ? "x+y+name" : "x+y" };
    return { points: [xs, ys], drawn: { ...style, ...look, x: ref.dated ? Array.from(xs, stamp) : xs, y: ys } };
  }

  function layout({ xaxis, yaxis, shapes }) {
    const axis = (given) => ({
      zeroline: false, showline: true, linecolor: "#b6bec8", exponentformat: "power",
      minexponent: 5, automargin: true, ...(given.type === "log" && { tickformat: "~g", nticks: 6 }),
      ...given, title: { ...given.title, standoff: 6, font: { size: 12 } },
    });
    return {
      xaxis: axis(xaxis), yaxis: axis(yaxis), shapes, showlegend: true,
      margin: { l: 72, r: 12, t: 24, b: 26 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#59636e" },
      legend: { font: { size: 11 }, orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hoverlabel: { namelength: -1 },
    };
  }

  const config = {
    responsive: true, displaylogo: false, showTips: false, doubleClick: false,
    modeBarButtons: [["zoom2d", "pan2d", "toImage"]],
  };

  // The x range of all that the linked plots hold, so that they line up before any zoom.
  function extent(group) {
    let low = Infinity, high = -Infinity;
    for (const plot of group)
      for (const { points: [xs] } of plot.traces)
        for (const x of xs) if (Number.isFinite(x)) low = Math.min(low, x), high = Math.max(high, x);
    const { type } = group[0].figure.layout.xaxis, margin = (high - low) / 200;
    if (!(low < high) || type === "log") return undefined;
    return [low - margin, high + margin].map((x) => (type === "date" ? stamp(x) : x));
  }

  // The y range of what lies within an x range: a narrow band shows only once y follows the zoom.
  function heights(plot, range) {
    const { xaxis, yaxis } = plot.figure.layout;
    if (xaxis.type === "log" || yaxis.type === "log" || !yaxis.range) return yaxis.range;
    const [from, to] = range.map((x) => (xaxis.type === "date" ? Date.parse(`${x}Z`.replace(" ", "T")) : x));
    let low = Infinity, high = -Infinity;
    for (const { points: [xs, ys] } of plot.traces)
      for (let k = 0; k < xs.length; k++)
        if (xs[k] >= from && xs[k] <= to && !Number.isNaN(ys[k]))
          low = Math.min(low, ys[k]), high = Math.max(high, ys[k]);
    const margin = 0.06 * (high - low);
    const view = [Math.max(low - margin, yaxis.range[0]), Math.min(high + margin, yaxis.range[1])];
    return view[0] < view[1] ? view : yaxis.range;
  }

  // Plotly.update raises no relayout event, so moving a plot never echoes back.
  function move(plot, x, y) {
    const view = (axis, range) => (range ? { [`${axis}.range`]: [...range] } : { [`${axis}.autorange`]: true });
    return Plotly.update(plot.div, {}, { ...view("xaxis", x), ...view("yaxis", y) });
  }
  const home = (plot) => move(plot, plot.extent, plot.figure.layout.yaxis.range);

  function follow(plot, change) {
    const changed = (axis) => Object.keys(change).some((key) => key.startsWith(`${axis}.range`));
    if (change["xaxis.autorange"]) return plot.group.forEach(home);
    if (changed("xaxis") || changed("yaxis")) reset.hidden = false;
    if (!changed("xaxis") || !plot.figure.link) return;
    const range = [...plot.div.layout.xaxis.range];
    for (const other of plot.group)
      if (other !== plot || !changed("yaxis")) move(other, range, heights(other, range));
  }

  const plots = [...document.querySelectorAll(".plot")].map((div) => {
    const figure = figures[div.dataset.figure];
    return { div, figure, traces: figure.data.map(trace) };
  });
  for (const plot of plots) {
    const { link } = plot.figure;
    plot.group = link ? plots.filter((other) => other.figure.link === link) : [plot];
    plot.extent = link ? (plot.group[0].extent ?? extent(plot.group)) : undefined;
  }
  for (const plot of plots) {
    const view = layout(structuredClone(plot.figure.layout));
    // Of linked plots one above another, only the lowest names their shared axis.
    const below = plot.div.closest("section > figure")?.nextElementSibling;
    if (plot.group.some((other) => other.div.parentElement === below)) view.xaxis.title.text = "";
    if (plot.extent) view.xaxis.range = [...plot.extent];
    await Plotly.newPlot(plot.div, plot.traces.map((each) => each.drawn), view, config);
    await new Promise((done) => setTimeout(done)); // The page can be read while the rest is drawn.
  }
  for (const plot of plots) {
    plot.div.on("plotly_relayout", (change) => follow(plot, change));
    plot.div.on("plotly_doubleclick", () => plot.group.forEach(home));
  }
  reset.onclick = () => {
    reset.hidden = true;
    plots.forEach(home);
  };
  document.body.dataset.ready = "true";
})();

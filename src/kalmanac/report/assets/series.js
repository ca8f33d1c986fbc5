// A series holds all its rows. What Plotly is given is chosen afresh for each view.
"use strict";

// Plotly would read a number on a date axis in the reader's time zone; text it takes as it is.
function stamp(ms) {
  if (!Number.isFinite(ms)) return null;
  const whole = Math.floor(ms);
  return new Date(whole).toISOString().slice(0, -1) + Math.min(Math.round((ms - whole) * 10), 9);
}

function unstamp(text) {
  const [, head, rest = ""] = /^([^.]*(?:\.\d{1,3})?)(\d+)?$/.exec(String(text).replace(" ", "T"));
  const full = head + "0000-01-01T00:00:00".slice(head.length);
  return Date.parse(`${full}Z`) + Number(`0.${rest}0`);
}

function worded(value, dated) {
  if (typeof value === "string") return value;
  if (dated) return stamp(value)?.replace("T", " ").replace(/\.?0+$/, "") ?? "";
  return String(Number(value.toPrecision(Math.abs(value) > 1e4 ? 12 : 7)));
}

class Series {
  constructor({ x, y, low, high, middle, half, fair, hover = [], rows, ...style }, numbers) {
    const fetched = (ref) => {
      if (!ref || Array.isArray(ref)) return ref;
      return ref.log ? numbers[ref.array].map((v) => 10 ** v) : numbers[ref.array];
    };
    Object.assign(this, { style, rows, dated: x.dated, named: Array.isArray(x) });
    [this.x, this.y, this.low, this.high, this.fair] = [x, y, low, high, fair].map(fetched);
    if (middle) {
      const reach = fetched(half);
      this.low = fetched(middle).map((v, k) => v - reach[k]);
      this.high = fetched(middle).map((v, k) => v + reach[k]);
    }
    this.hover = hover.map(([name, ref]) => [name, fetched(ref), ref.dated]);
    this.rises = !this.named && this.x.every((v, k, all) => !(v < all[k - 1]) && !Number.isNaN(v));
    this.isCross = style.cliponaxis === false;
    this.isDots = style.mode === "markers";
  }

  // The first row at or after a place.
  find(place) {
    let [low, high] = [0, this.x.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.x[middle] < place) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // The rows within a view. A line keeps a row beyond each side, so that it reaches the edge.
  within(xs, ys) {
    const rows = [], count = this.x.length, extra = this.isDots ? 0 : 1;
    if (this.rises || !xs || this.named) {
      const cut = xs && this.rises;
      let end = cut ? this.find(xs[1]) : count;
      while (cut && this.x[end] === xs[1]) end++;
      for (let k = cut ? Math.max(this.find(xs[0]) - extra, 0) : 0; k < Math.min(end + extra, count); k++) rows.push(k);
      return rows;
    }
    const inside = (k) => this.x[k] >= xs[0] && this.x[k] <= xs[1] && (!ys || !this.y || (this.y[k] >= ys[0] && this.y[k] <= ys[1]));
    for (let k = 0; k < count; k++)
      if (inside(k) || (extra && (inside(k - 1) || inside(k + 1)))) rows.push(k);
      else if (extra && rows.at(-1) >= 0) rows.push(-1); // The pen lifts where the line leaves.
    return rows;
  }

  // Dots are sampled whatever their value, so that their density is true. Only loners are added.
  sampled(rows, most) {
    const fair = this.fair ? rows.filter((k) => this.fair[k]) : rows;
    const stride = Math.max(fair.length / most, 1), kept = new Set();
    for (let at = 0, n = 0; at + stride <= fair.length; at += stride, n++)
      kept.add(fair[Math.floor(at + stride * ((n * 0.6180339887) % 1))]);
    const heights = Float64Array.from(kept, (k) => this.y[k]).filter(Number.isFinite).sort();
    const [low, high] = [0.005, 0.995].map((share) => heights[Math.floor(share * heights.length)]);
    let [least, greatest, room] = [rows[0], rows[0], most / 20];
    for (const k of rows) {
      const y = this.y[k];
      if (y < this.y[least]) least = k;
      if (y > this.y[greatest]) greatest = k;
      if (Math.abs(y - (low + high) / 2) > high - low && room-- > 0) kept.add(k);
    }
    return [...kept.add(least).add(greatest)].sort((a, b) => a - b);
  }

  // A line keeps the highest and the lowest row of each narrow column, and its gaps.
  outlined(rows, columns) {
    const [low, high] = [this.low ?? this.y, this.high ?? this.y], kept = new Set([rows[0], rows.at(-1)]);
    const place = (at) => (this.rises ? this.x[rows[at]] : at);
    const width = (place(rows.length - 1) - place(0)) / columns || 1;
    for (let start = 0, end = 0; start < rows.length; start = end) {
      let [least, greatest] = [start, start];
      for (end = start + 1; end < rows.length && place(end) < place(start) + width; end++) {
        if (low[rows[end]] < low[rows[least]] || Number.isNaN(low[rows[least]])) least = end;
        if (high[rows[end]] > high[rows[greatest]] || Number.isNaN(high[rows[greatest]])) greatest = end;
      }
      kept.add(rows[least]).add(rows[greatest]);
    }
    let isDrawing = false;
    return rows.filter((k) => {
      const isGap = !Number.isFinite(low[k]), stays = isGap ? isDrawing : kept.has(k);
      if (stays) isDrawing = !isGap;
      return stays;
    });
  }

  // The trace for a view. `shown` and `there` count the rows that it draws and stands for.
  trace(xs, ys, most) {
    const all = this.within(xs, ys);
    let rows = all;
    if (all.length > most) rows = this.isDots ? this.sampled(all, most) : this.outlined(all, most / 3);
    // A thinned series has every row only near findings; elsewhere its fair rows tell how many there were.
    const fair = this.fair && all.filter((k) => this.fair[k]).length;
    this.fairCount ??= this.fair?.reduce((sum, flag) => sum + flag, 0);
    const there = this.fair ? Math.round((fair * this.rows) / this.fairCount) : all.length;
    [this.shown, this.there] = [rows.length, there > 1.5 * all.length ? there : all.length];
    this.inView = all;
    const pick = (values) => rows.map((k) => (k < 0 ? NaN : values[k]));
    const onAxis = (x) => (this.dated ? x.map(stamp) : x);
    if (this.low) {
      const [x, y] = outline(pick(this.x), pick(this.low), pick(this.high));
      return { ...this.style, x: onAxis(x), y, mode: "lines", fill: "toself", line: { width: 0 }, hoverinfo: "skip" };
    }
    const trace = { ...this.style, x: onAxis(pick(this.x)), y: pick(this.y), yhoverformat: ".7~g" };
    trace.hoverinfo = `x+y${this.style.name ? "+name" : ""}`;
    if (this.hover.length) Object.assign(trace, { text: rows.map((k) => this.notes(k).join("<br>")), hoverinfo: `${trace.hoverinfo}+text` });
    if (this.isDots && !this.isCross && rows.length < 400)
      trace.marker = { ...trace.marker, size: Math.max(trace.marker.size, 5), opacity: 0.8 };
    return trace;
  }

  notes(k) {
    return k < 0 ? [] : this.hover.map(([name, values, dated]) => `${name} ${worded(values[k], dated)}`);
  }
}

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

// A cross beyond the view is drawn at its edge, as an arrow that gives its true value.
function pinned(trace, view) {
  const side = trace.y.map((y) => (y > view[1] ? 1 : y < view[0] ? -1 : 0));
  if (!side.some(Boolean)) return trace;
  const symbol = side.map((s) => ["triangle-down", "x-thin", "triangle-up"][s + 1]);
  return {
    ...trace, y: trace.y.map((y, k) => [view[0], y, view[1]][side[k] + 1]), hoverinfo: "x+text+name",
    text: trace.y.map((y, k) => worded(y) + (side[k] ? ", off the scale" : "")),
    marker: { ...trace.marker, symbol, color: trace.marker.line.color },
  };
}

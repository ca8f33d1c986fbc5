// Unpacks what packing.py stored: Plotly itself, and the arrays of the plots.
"use strict";

async function inflated(text) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await inflated(document.getElementById("library").textContent));
  document.head.append(script);
}

async function unpacked({ count, data, exponent, origin, order }) {
  const planes = await inflated(data), values = new Float64Array(count);
  if (exponent === undefined) {
    const bytes = new Uint8Array(values.buffer);
    for (let plane = 0; plane < 8; plane++)
      for (let k = 0; k < count; k++) bytes[8 * k + plane] = planes[plane * count + k];
    return values;
  }
  const scale = 10 ** Math.abs(exponent);
  let slope = 0, level = 0;
  for (let k = 0; k < count; k++) {
    let code = 0;
    for (let at = planes.length - count + k; at >= 0; at -= count) code = code * 256 + planes[at];
    if (!code) {
      values[k] = NaN;
      continue;
    }
    const whole = code % 2 ? (code - 1) / 2 : -code / 2;
    slope = order === 2 ? slope + whole : whole;
    level = order ? level + slope : whole;
    // Dividing by 1000 gives the nearest float, where multiplying by 0.001 does not.
    values[k] = exponent < 0 ? (level + origin) / scale : (level + origin) * scale;
  }
  return values;
}

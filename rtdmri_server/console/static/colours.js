// From a plane's values to its pixels, through the window.

import { clamp } from "./numbers.js";
import { IN_PLANE, currentWindow, state } from "./state.js";
import { pixel } from "./surface.js";

function lookUpTable(palette) {
  return Uint32Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (palette.length - 1);
    const stop = Math.min(Math.floor(place), palette.length - 2);
    const [from, to] = palette.slice(stop);
    return pixel(...from.map((value, channel) => Math.round(value + (to[channel] - value) * (place - stop))));
  });
}

function paintScalars(values, pixels, low, high, palette) {
  const table = lookUpTable(palette);
  for (let n = 0; n < pixels.length; n++) {
    // Zero is outside the brain, and stays black in any window.
    pixels[n] = values[n] ? table[Math.round(255 * clamp((values[n] - low) / (high - low), 0, 1))] : table[0];
  }
}

/** The window acts on FA, the colour's length, so that it never changes a hue. */
function paintColours(values, pixels, low, high) {
  for (let n = 0; n < pixels.length; n++) {
    const red = Math.abs(values[3 * n]), green = Math.abs(values[3 * n + 1]), blue = Math.abs(values[3 * n + 2]);
    const fa = Math.sqrt(red * red + green * green + blue * blue);
    const gain = fa ? (255 * clamp((fa - low) / (high - low), 0, 1)) / fa : 0;
    pixels[n] = pixel(red * gain, green * gain, blue * gain);
  }
}

const painted = new WeakMap();

/** A canvas for each layer of the plane that `axis` crosses: a pixel a cell, in the grid's order. */
export function planeImages(axis) {
  const plane = state[`plane${axis}`];
  const ends = currentWindow(plane.display);
  if (painted.get(plane)?.window !== String(ends)) {
    const [width, height] = IN_PLANE[axis].map((each) => state.grid.size[each]);
    const [low, high] = ends.map((end) => end * plane.top);
    const images = plane.layers.map((values) => {
      const image = new ImageData(width, height);
      const paint = values.length > width * height ? paintColours : paintScalars;
      paint(values, new Uint32Array(image.data.buffer), low, high, state.constants.displays[plane.display].palette);
      const canvas = Object.assign(document.createElement("canvas"), { width, height });
      canvas.getContext("2d").putImageData(image, 0, 0);
      return canvas;
    });
    painted.set(plane, { window: String(ends), images });
  }
  return painted.get(plane).images;
}

/** Draws a plane's image so that the middle of cell (u, v) lands on (x + u·dx, y + v·dy). */
export function drawPlane(context, image, { x, y, dx, dy }, smooth) {
  context.save();
  context.transform(dx, 0, 0, dy, x, y);
  context.imageSmoothingEnabled = smooth;
  context.drawImage(image, -0.5, -0.5);
  context.restore();
}

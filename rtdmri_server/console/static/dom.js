// Building and changing elements. Text only ever enters the page as text.

export const find = (selector, root = document) => root.querySelector(selector);

export function make(tag, properties = {}, ...children) {
  const { style = {}, ...rest } = properties;
  const element = Object.assign(document.createElement(tag), rest);
  Object.assign(element.style, style);
  element.append(...children);
  return element;
}

/** Leaves an unchanged text alone, so that a screen reader does not repeat it. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const styles = getComputedStyle(document.documentElement);
const colours = new Map();

export function colour(name) {
  if (!colours.has(name)) colours.set(name, styles.getPropertyValue(`--${name}`).trim());
  return colours.get(name);
}

export const font = (size, weight = 400) => `${weight} ${size}px ${styles.fontFamily}`;

/** Calls `move(event, dx, dy)` on a press and on each move until the release, then `done()`. */
export function onDrag(element, move, done = () => {}) {
  let last = null;
  element.addEventListener("pointerdown", (event) => {
    if (event.target.closest("button")) return;
    element.setPointerCapture(event.pointerId);
    last = event;
    move(event, 0, 0);
  });
  element.addEventListener("pointermove", (event) => {
    if (!last) return;
    move(event, event.clientX - last.clientX, event.clientY - last.clientY);
    last = event;
  });
  element.addEventListener("lostpointercapture", () => {
    last = null;
    done();
  });
}

/** Calls `step(+1 or -1, event)` once a notch; a touchpad's many small moves add up to one. */
export function onWheel(element, step) {
  let sum = 0;
  const turned = (event) => {
    event.preventDefault();
    sum += event.deltaMode ? event.deltaY * 40 : event.deltaY;
    if (Math.abs(sum) < 40) return;
    step(-Math.sign(sum), event);
    sum = 0;
  };
  element.addEventListener("wheel", turned, { passive: false });
}

// The gradient directions on a sphere. A direction and its opposite are one; the nearer is shown.

import { colour, find, make, write } from "./dom.js";
import { state } from "./state.js";
import { Surface } from "./surface.js";
import { Turntable } from "./turntable.js";

const SHELL_TONES = ["active", "second", "good", "text"];

export class Sphere extends Surface {
  constructor(card) {
    super(find("figure", card), ["scan"]);
    this.card = card;
    this.view = new Turntable(this, 30, 22);
  }

  draw(context) {
    const radius = Math.max(1, Math.min(this.width, this.height) / 2 - 17);
    context.translate(this.width / 2, this.height / 2);
    this.#drawGlobe(context, radius);
    const directions = state.scan?.directions;
    this.#describe(directions);
    if (!directions) return;

    const { done, planned, repeat, next } = directions;
    const size = Math.min(4, Math.max(1.5, (0.33 * radius) / Math.sqrt(done.length + planned.length + 1)));
    const place = (direction) => {
      const [x, y, near] = this.view.see(direction);
      return [x, y].map((along) => along * radius * (near < 0 ? -1 : 1));
    };
    for (const each of planned) this.dot(...place(each), size - 1, `${colour("faint")}90`, false);
    for (const each of done) this.dot(...place(each), size, colour(SHELL_TONES[each[3]]));
    for (const each of repeat) this.dot(...place(each), size + 0.5, colour("alarm"));
    if (done.length && state.scan.phase === "open") this.dot(...place(done.at(-1)), size + 3, colour("text"), false);
    if (next) {
      const [x, y] = place(next);
      this.dot(x, y, 5, colour("warning"), false);
      for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
        this.line([[x + 3 * dx, y + 3 * dy], [x + 9 * dx, y + 9 * dy]], colour("warning"), 1.5);
      }
    }
  }

  #drawGlobe(context, radius) {
    const shading = context.createRadialGradient(-radius / 3, -radius / 2.5, 0, 0, 0, 1.15 * radius);
    shading.addColorStop(0, "#222d3f");
    shading.addColorStop(1, "#0c1017");
    this.dot(0, 0, radius, shading);
    this.dot(0, 0, radius, colour("line"), false);
    for (const axis of [0, 1, 2]) {
      const circle = Array.from({ length: 97 }, (_, n) => {
        const vector = [0, 0, 0];
        vector[(axis + 1) % 3] = radius * Math.cos((n * Math.PI) / 48);
        vector[(axis + 2) % 3] = radius * Math.sin((n * Math.PI) / 48);
        return this.view.see(vector);
      });
      const start = Math.max(0, circle.findIndex((point) => point[2] < 0));
      this.line([...circle.slice(start), ...circle.slice(0, start)].filter((point) => point[2] >= 0), "#344056");
    }
    for (const [letter, x, y] of this.view.sides()) {
      const length = Math.hypot(x, y);
      if (length > 0.8) this.label(letter, ((radius + 9) * x) / length, ((radius + 9) * y) / length, { weight: 650 });
    }
  }

  #describe(directions) {
    const { shells = [], planned = [], repeat = [], next = null, distinct = 0 } = directions ?? {};
    write(find("header span", this.card), distinct ? `${distinct} distinct` : "");
    const entry = (text, tone, filled) =>
      make("li", {}, make("i", { style: { color: colour(tone), background: filled ? colour(tone) : "" } }), text);
    const entries = shells.map((name, n) => entry(name, SHELL_TONES[n], true));
    if (planned.length) entries.push(entry("planned", "faint", false));
    if (repeat.length) entries.push(entry("repeat", "alarm", true));
    if (next) {
      const title = `Most informative next direction (R, A, S): ${next.map((part) => part.toFixed(3)).join(", ")}`;
      entries.push(Object.assign(entry("best next", "warning", false), { title }));
    }
    find(".key", this.card).replaceChildren(...entries);
  }
}

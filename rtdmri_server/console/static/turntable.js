// A view of the head that the mouse or the arrow keys turn. Superior stays up.

import { onDrag } from "./dom.js";
import { clamp, dot } from "./numbers.js";

const ARROWS = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] };

export class Turntable {
  turning = false;

  /** The eye's place in degrees: `around` from the front towards the patient's left, and `above`. */
  constructor(surface, around, above) {
    this.surface = surface;
    this.pose(around, above);
    const released = () => {
      this.turning = false;
      surface.redraw();
    };
    onDrag(surface.element, (_, dx, dy) => {
      this.turning = true;
      this.#turn(dx / 2, dy / 2);
    }, released);
    surface.element.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      this.#turn(...ARROWS[event.key]);
    });
  }

  #turn(rightwards, downwards) {
    this.pose(this.around - rightwards, clamp(this.above + downwards, -90, 90));
  }

  pose(around, above) {
    Object.assign(this, { around, above });
    const [a, e] = [around, above].map((degrees) => (degrees * Math.PI) / 180);
    this.right = [-Math.cos(a), -Math.sin(a), 0];
    this.up = [Math.sin(a) * Math.sin(e), -Math.cos(a) * Math.sin(e), Math.cos(e)];
    this.near = [-Math.sin(a) * Math.cos(e), Math.cos(a) * Math.cos(e), Math.sin(e)];
    this.surface.redraw();
  }

  /** A scanner vector as screen x, screen y and nearness. */
  see(vector) {
    return [dot(vector, this.right), -dot(vector, this.up), dot(vector, this.near)];
  }

  /** Each of the patient's six sides as [letter, x, y, nearness, axis]. */
  sides() {
    return [..."RASLPI"].map((letter, n) => {
      const vector = [0, 1, 2].map((axis) => (axis === n % 3 ? (n < 3 ? 1 : -1) : 0));
      return [letter, ...this.see(vector), n % 3];
    });
  }
}

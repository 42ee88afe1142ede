// The connection to the server. It sends the view, takes frames, and comes back after any break.

const ARRAYS = { float32: Float32Array, uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array };
const RETRY_MS = 700;
// The server speaks at least twice a second; a pulled cable closes nothing.
const SILENCE_MS = 4000;

function decode(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const text = new TextDecoder().decode(new Uint8Array(buffer, 4, length));
  return JSON.parse(text, (_, value) =>
    value?.array in ARRAYS ? new ARRAYS[value.array](buffer, 4 + length + value.offset, value.length) : value,
  );
}

export class Link {
  #socket = null;
  #view = "";
  #watchdog = 0;

  constructor({ onOpen, onFrame, onLoss }) {
    Object.assign(this, { onOpen, onFrame, onLoss });
    this.#connect();
  }

  /** Tells the server what is on the screen, if that has changed. */
  show(view) {
    const text = JSON.stringify(view);
    if (text !== this.#view && this.#send(text)) this.#view = text;
  }

  /** Asks for the next pictures. A slow browser so skips to the newest and never falls behind. */
  ready() {
    this.#send("ready");
  }

  #send(text) {
    const open = this.#socket?.readyState === WebSocket.OPEN;
    if (open) this.#socket.send(text);
    return open;
  }

  #connect() {
    const address = new URL("live", document.baseURI);
    address.protocol = address.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(address));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      this.#view = "";
      this.onOpen();
    };
    socket.onmessage = (event) => {
      this.#watch();
      this.onFrame(decode(event.data));
    };
    socket.onclose = () => this.#drop();
    this.#watch();
  }

  #watch() {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => this.#drop(), SILENCE_MS);
  }

  #drop() {
    clearTimeout(this.#watchdog);
    this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    this.onLoss();
    setTimeout(() => this.#retry(), RETRY_MS);
  }

  async #retry() {
    // A refused socket tells no reason. If the token has changed, the page must ask for it again.
    const options = { method: "HEAD", signal: AbortSignal.timeout(SILENCE_MS) };
    const answer = await fetch("./", options).catch(() => null);
    if (answer?.status === 401) location.reload();
    else this.#connect();
  }
}

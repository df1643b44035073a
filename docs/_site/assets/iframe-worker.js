// Browsers start no Worker from a file:// page, and the search runs in one. A hidden frame, which
// may load such a script, stands in for it.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = document.createElement("iframe");
      this.frame.hidden = true;
      document.body.append(this.frame);
      const inside = this.frame.contentWindow;
      inside.postMessage = (data) => this.onmessage?.({ data });
      const script = inside.document.createElement("script");
      script.src = new URL(url, location.href);
      this.loaded = new Promise((resolve) => (script.onload = resolve));
      inside.document.head.append(script);
    }

    async postMessage(message) {
      await this.loaded;
      const inside = this.frame.contentWindow;
      inside?.dispatchEvent(new MessageEvent("message", { data: inside.structuredClone(message) }));
    }

    terminate() {
      this.frame.remove();
    }
  };
}

// The search runs in a web worker, which browsers refuse to a page opened from disk. There it runs in a hidden frame.
if (location.protocol === "file:") {
  const deliver = (target, data) => target.dispatchEvent(new MessageEvent("message", { data }));

  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = Object.assign(document.createElement("iframe"), { hidden: true });
      frame.srcdoc = `<meta charset="utf-8"><script src="${new URL(url, location.href)}"></script>`;
      const loaded = new Promise((resolve) => frame.addEventListener("load", resolve));
      loaded.then(() => (frame.contentWindow.postMessage = (data) => deliver(this, data)));
      this.postMessage = (data) => loaded.then(() => deliver(frame.contentWindow, data));
      document.body.append(frame);
    }
  };
}

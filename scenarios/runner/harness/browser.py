"""Opens a report in Chromium."""

import json
from itertools import count

import websocket

from lab import until

FLAGS = """--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --window-size=1200,4000 --remote-debugging-port=0
    --user-data-dir=browser"""


class Page:
    """One tab, driven through the DevTools protocol."""

    def __init__(self, lab, path):
        browser = lab.start("chromium", *FLAGS.split()).wait("DevTools listening on ")
        address = browser.log().split("DevTools listening on ")[1].split()[0]
        self.socket, self.ids, self.session = (
            websocket.create_connection(address, 30, suppress_origin=True),
            count(1),
            {},
        )
        target = self.call("Target.createTarget", url=path.as_uri())
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        until("the page", lambda: self.evaluate("location.protocol == 'file:' && document.readyState == 'complete'"))

    def call(self, method, **params):
        number = next(self.ids)
        self.socket.send(json.dumps({"id": number, "method": method, "params": params, **self.session}))
        while (reply := json.loads(self.socket.recv())).get("id") != number:
            pass
        return reply["result"]

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def click(self, selector, text):
        element = f"[...document.querySelectorAll('{selector}')].find(e => e.innerText.includes('{text}'))"
        box = self.evaluate(f"{element}.getBoundingClientRect().toJSON()")
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def text(self):
        return self.evaluate("document.body.innerText")

    def resize(self, width, height=700):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def texts(self, selector):
        return self.evaluate(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent.trim())")

"""Drive headless Chromium through its DevTools pipe, which needs no driver and opens no port."""

import base64
import json
import os
import select
import shutil
import subprocess

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--hide-scrollbars",
    "--remote-debugging-pipe",
]
PATIENCE = 120
TWO_FRAMES = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


class Browser:
    def __init__(self, profile):
        flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        # Chromium reads commands from descriptor 3 and answers on 4.
        redirect = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        self.process = subprocess.Popen(
            ["sh", "-c", redirect, "sh", CHROMIUM, *flags, "about:blank"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self.unread, self.events, self.sent, self.session = b"", [], 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in "Page", "Runtime", "Network", "Log":
            self.call(f"{domain}.enable")

    def close(self):
        self.process.stdin.close()
        try:
            self.process.wait(PATIENCE)
        finally:
            self.process.kill()
            self.process.stdout.close()

    def call(self, method, **params):
        self.sent += 1
        command = {"id": self.sent, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != self.sent:
            pass
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium hangs"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has quit"
            self.unread += chunk
        text, self.unread = self.unread.split(b"\0", 1)
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def heard(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def resize(self, width, height, phone=False):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": phone}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Emulation.setTouchEmulationEnabled", enabled=phone)

    def open(self, path, width=1200, height=1100, phone=False):
        self.resize(width, height, phone)
        self._load("Page.navigate", url=path.as_uri())

    def leave_and_come_back(self):
        history = self.call("Page.getNavigationHistory")
        self._load("Page.navigate", url="about:blank")
        here = history["entries"][history["currentIndex"]]
        self._load("Page.navigateToHistoryEntry", entryId=here["id"])

    def _load(self, method, **params):
        self.events.clear()
        self.call(method, **params)
        while not self.heard("Page.loadEventFired"):
            self._receive()

    def evaluate(self, expression):
        """The expression's value, once the page has drawn whatever was pending."""
        settled = f"{TWO_FRAMES}.then(() => {expression})"
        reply = self.call(
            "Runtime.evaluate", expression=settled, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def problems(self):
        """Exceptions, and the errors that the browser logged, such as a blocked request."""
        self.evaluate("null")
        errors = [log for log in self.heard("Log.entryAdded") if log["entry"]["level"] == "error"]
        return self.heard("Runtime.exceptionThrown") + errors

    def requests(self):
        return [event["request"]["url"] for event in self.heard("Network.requestWillBeSent")]

    def middle(self, selector):
        node = f"document.querySelector('{selector}')"
        self.evaluate(f"{node}.scrollIntoView({{block: 'nearest'}})")
        box = self.evaluate(f"{node}.getBoundingClientRect().toJSON()")
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def mouse(self, kind, selector, dx=0, dy=0, **details):
        """Send a mouse event at this offset from the middle of an element."""
        x, y = self.middle(selector)
        self.call("Input.dispatchMouseEvent", type=kind, x=x + dx, y=y + dy, **details)

    def swipe(self, selector, *fingers):
        """Each finger goes from one offset from the middle of an element to another."""
        x, y = self.middle(selector)
        for step in range(9):
            places = (
                [a + (b - a) * step / 8 for a, b in zip(*each, strict=True)] for each in fingers
            )
            points = [{"id": k, "x": x + dx, "y": y + dy} for k, (dx, dy) in enumerate(places)]
            kind = "touchMove" if step else "touchStart"
            self.call("Input.dispatchTouchEvent", type=kind, touchPoints=points)
            self.evaluate("null")
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def drag(self, selector, dx=0, dy=0, shift=False):
        held = {"button": "left", "modifiers": 8 * shift}
        self.mouse("mousePressed", selector, clickCount=1, **held)
        self.mouse("mouseMoved", selector, dx, dy, buttons=1, **held)
        self.mouse("mouseReleased", selector, dx, dy, clickCount=1, **held)

    def click(self, selector, dx=0):
        x, y = self.middle(selector)
        for kind in ("mousePressed", "mouseReleased"):
            self.call(
                "Input.dispatchMouseEvent", type=kind, x=x + dx, y=y, button="left", clickCount=1
            )

    def screenshot(self, path):
        self.evaluate("null")
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

"""A live run as a script sees it, and its page in headless Chromium."""

import base64
import contextlib
import json
import os
import re
import select
import shutil
import subprocess
import tempfile
import time
import urllib.error
import urllib.request

import pytest

from tests.support.small_feeders import COMMAND, TIMEOUT_S

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars"
)
FLAGS = _FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def waited_for(look, timeout_s=TIMEOUT_S, every_s=0.01):
    until = time.monotonic() + timeout_s
    while not (found := look()):
        assert time.monotonic() < until, "it never happened"
        time.sleep(every_s)
    return found


class Client:
    def __init__(self, address, process=None):
        self.address, self.process = address, process
        self.base, self.token = address.split("/?token=")

    def ask(self, path, body=None, **headers):
        """The status and the body."""
        with self.response(path, body, **headers) as response:
            return response.status, response.read().decode()

    def response(self, path, body=None, **headers):
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        request = urllib.request.Request(self.base + path, body, headers)
        try:
            return _OPENER.open(request, timeout=TIMEOUT_S)
        except urllib.error.HTTPError as error:
            return error

    def do(self, action, **keys):
        status, body = self.ask("/api/actions", json.dumps({"action": action, **keys}).encode())
        assert status == 200, body
        return json.loads(body)

    def state(self):
        return json.loads(self.ask("/api/state")[1])

    def until(self, holds):
        return waited_for(lambda: state if holds(state := self.state()) else None)

    def step(self, count=1):
        """Each step is an iteration or a slot. Returns the state once the run stands still."""

        def progress(state):
            return state["iteration"], len(state["slots"]), bool(state.get("plans"))

        for _ in range(count):
            before = progress(self.state())
            self.do("step")
            state = self.until(lambda s, b=before: progress(s) > b and not s.get("stepping"))
        return state

    def step_to_the_day(self):
        """Through the first plan, up to the pause before slot 0."""
        while not self.state()["plans"]:
            self.do("step")
            self.until(lambda state: not state["stepping"])

    def until_agent(self, bus, *states):
        """The bus is given by its place in the feeder."""
        return self.until(lambda state: state["buses"][bus]["state"] in states)

    def finish(self):
        """Returns the last state, and the exit code."""
        self.do("start")
        state = self.until(lambda state: state["phase"] == "ended")
        self.do("quit")
        return state, self.process.wait(TIMEOUT_S)


@contextlib.contextmanager
def live(*arguments):
    line = [*COMMAND, *map(str, arguments), "--live", "--quiet"]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(line, stdout=log, stderr=log) as process,
    ):
        try:

            def address():
                printed = os.pread(log.fileno(), 9999, 0).decode()
                assert process.poll() is None, printed
                return re.search(r"http://\S+(?=\n)", printed)

            yield Client(waited_for(address)[0], process)
        finally:
            process.kill()


class Browser:
    """By the DevTools protocol, over a pair of pipes."""

    def __init__(self, orders, answers):
        self._orders, self._answers, self._buffer = orders, answers, b""
        self._count, self._session, self.events = 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self._count += 1
        order = {"id": self._count, "method": method, "params": params} | self._session
        os.write(self._orders, json.dumps(order).encode() + b"\0")
        while (message := self._next()).get("id") != self._count:
            self.events.append(message)
        return message["result"]

    def open(self, address, width=1200, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.value("document.body?.replaceChildren()")  # or the last page would pass for this one
        self.call("Page.navigate", url=address)
        self.until("document.querySelector('#figures dd')")

    def value(self, expression):
        options = {"returnByValue": True, "awaitPromise": True}
        return self.call("Runtime.evaluate", expression=expression, **options)["result"].get(
            "value"
        )

    def until(self, condition):
        waited_for(lambda: self.value(f"Boolean({condition})"))

    def point_at(self, selector):
        """Returns where its middle is."""
        element = f"document.querySelector({json.dumps(selector)})"
        self.value(f"{element}.scrollIntoView({{block: 'center', inline: 'center'}})")
        box = self.value(f"{element}.getBoundingClientRect().toJSON()")
        at = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        self.call("Input.dispatchMouseEvent", type="mouseMoved", **at)
        return at

    def click(self, selector, times=1):
        at = self.point_at(selector)
        for count in range(1, times + 1):
            for kind in ("mousePressed", "mouseReleased"):
                self.call(
                    "Input.dispatchMouseEvent", type=kind, button="left", clickCount=count, **at
                )

    def figures(self):
        """The page's headline figures, by name."""
        pairs = "[...document.querySelectorAll('#figures div')]"
        return dict(self.value(f"{pairs}.map(pair => [...pair.children].map(x => x.textContent))"))

    def press(self, *keys):
        for key in keys:
            code = {"Tab": 9, "Enter": 13, "ArrowLeft": 37, "ArrowRight": 39, "ArrowDown": 40}[key]
            about = {"key": key, "windowsVirtualKeyCode": code, "text": "\r" * (key == "Enter")}
            for kind in ("keyDown", "keyUp"):
                self.call("Input.dispatchKeyEvent", type=kind, **about)

    def picture(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def _next(self):
        while b"\0" not in self._buffer:
            assert select.select([self._answers], [], [], TIMEOUT_S)[0], "Chromium does not answer"
            self._buffer += os.read(self._answers, 1 << 20) or pytest.fail("Chromium has gone")
        text, _, self._buffer = self._buffer.partition(b"\0")
        return json.loads(text)


@contextlib.contextmanager
def browser():
    (its_in, orders), (answers, its_out) = os.pipe(), os.pipe()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        line = ["bash", "-c", f'exec "$@" 9<&{its_in} 4>&{its_out} 3<&9', "-", CHROMIUM, *FLAGS]
        line += ["--remote-debugging-pipe", f"--user-data-dir={profile}"]
        with subprocess.Popen(
            line, pass_fds=(its_in, its_out), stderr=subprocess.DEVNULL
        ) as process:
            try:
                yield Browser(orders, answers)
            finally:
                process.terminate()
                for end in (its_in, orders, answers, its_out):
                    os.close(end)

"""The HTTP interface, in a thread of its own. docs/explanation/security.md says what guards it."""

import asyncio
import contextlib
import json
import secrets
import socket
import sys
import threading
import time
from concurrent.futures import Future
from math import inf
from typing import Any, Protocol

from aiohttp import web
from aiohttp.typedefs import Handler

from feederflex.coordinator.live.actions import NotNow
from feederflex.coordinator.report.api import templates
from feederflex.scenarios.errors import InputError

LOOPBACK_HOST = "127.0.0.1"
_MOST_BODY_BYTES = 4096
# An open page asks for the state several times in this long.
_LAST_LOOK_S = 1.2
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; "
    "script-src 'nonce-{}'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_serving: list["Server"] = []


class Source(Protocol):
    def state(self) -> dict[str, Any]: ...

    def ask(self, values: Any) -> Future[None]: ...


class Server:
    """It serves until it is told to quit, or the process ends."""

    def __init__(self, feeder: dict[str, Any], source: Source) -> None:
        self._feeder, self._source, self._token = feeder, source, secrets.token_urlsafe(24)
        listener = socket.create_server((LOOPBACK_HOST, 0))
        port = listener.getsockname()[1]
        self._hosts = {f"{host}:{port}" for host in (LOOPBACK_HOST, "localhost")}
        self.address = f"http://{LOOPBACK_HOST}:{port}/?token={self._token}"
        self._nonce, self._closing = secrets.token_urlsafe(16), asyncio.Event()
        self.asked_at = -inf  # when the state was last asked for
        page = templates("feederflex.coordinator.live").get_template("live.html")
        self._page = page.render(feeder=feeder, nonce=self._nonce)
        self.thread = threading.Thread(
            target=asyncio.run, args=[self._serve(listener)], daemon=True
        )
        self.thread.start()
        _serving.append(self)

    async def _serve(self, listener: socket.socket) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=_MOST_BODY_BYTES)
        app.on_response_prepare.append(self._add_headers)
        app.router.add_get("/", self._show_page)
        app.router.add_get("/api/feeder", self._show_feeder)
        app.router.add_get("/api/state", self._show_state)
        app.router.add_post("/api/actions", self._act)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        await self._closing.wait()
        await runner.cleanup()
        _serving.remove(self)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """The host's name keeps out a page whose own name has been pointed at this machine."""
        host, origin = request.headers.get("Host"), request.headers.get("Origin")
        response: web.StreamResponse
        if host not in self._hosts or origin not in (None, f"http://{host}"):
            return _refusal(403, "only this machine's own page may ask")
        if not secrets.compare_digest(_token_of(request), self._token.encode()):
            response = _refusal(
                401, "the token is missing or wrong; use the address that was printed"
            )
            response.headers["WWW-Authenticate"] = 'Bearer realm="feederflex"'
            return response
        try:
            return await handler(request)
        except web.HTTPNotFound:
            return _refusal(404, f"there is nothing at {request.path}")
        except web.HTTPMethodNotAllowed as error:
            allowed = ", ".join(sorted(error.allowed_methods))
            response = _refusal(405, f"{request.path} takes {allowed}, not {request.method}")
            response.headers["Allow"] = allowed
            return response
        except web.HTTPRequestEntityTooLarge:
            return _refusal(413, f"the body may have at most {_MOST_BODY_BYTES} bytes")

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS | {"Content-Security-Policy": _POLICY.format(self._nonce)})

    async def _show_page(self, _: web.Request) -> web.Response:
        return web.Response(text=self._page, content_type="text/html")

    async def _show_feeder(self, _: web.Request) -> web.Response:
        return web.json_response(self._feeder)

    async def _show_state(self, _: web.Request) -> web.Response:
        self.asked_at = time.monotonic()
        return web.json_response(self._source.state())

    async def _act(self, request: web.Request) -> web.Response:
        try:
            values = json.loads(await request.read())
            await asyncio.wrap_future(self._source.ask(values))
        except InputError as error:
            return _refusal(400, str(error))
        except (ValueError, RecursionError):
            return _refusal(400, "the body is not JSON")
        except NotNow as error:
            return _refusal(409, str(error))
        if values["action"] == "quit":
            self._closing.set()
        return await self._show_state(request)


def linger(is_over: bool) -> None:
    """For the command line, which would take the page with it."""
    for server in list(_serving):
        with contextlib.suppress(KeyboardInterrupt):
            if not is_over:
                print("The page stays open until Ctrl-C.", file=sys.stderr, flush=True)
                server.thread.join()
            elif time.monotonic() < server.asked_at + _LAST_LOOK_S:
                server.thread.join(_LAST_LOOK_S)  # so that an open page learns of the end


def _token_of(request: web.Request) -> bytes:
    """The name of a scheme has no case (RFC 9110, section 11.1)."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        token = request.query.get("token", "")
    return token.strip().encode(errors="replace")


def _refusal(status: int, reason: str) -> web.Response:
    return web.json_response({"error": reason}, status=status)

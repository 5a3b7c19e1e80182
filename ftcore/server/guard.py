"""Who may talk to the mirrors, and how much. It stands before HTTP and WebSockets alike."""

import hmac
import ipaddress
import json
import logging
import socket
import time
from collections.abc import Mapping
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ftcore.settings.server import ServerSettings, is_loopback

MAX_BODY_BYTES = 2**18

_BURST_S = 2.0
_MAX_ADDRESSES = 1024
_PROXY_HEADERS = ("forwarded", "x-forwarded-", "x-real-ip", "via")
_PAGE_HEADERS = [
    (b"content-security-policy", b"default-src 'self'; frame-ancestors 'none'; base-uri 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-cache"),
]


def refusal(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    return Response(json.dumps({"error": message}), status, headers, "application/json")


def warn_of_open_proxy(sign: str) -> None:
    """A proxy on this machine connects from loopback. It may have a log-in, so it is let in."""
    logging.getLogger("ftcore").warning(
        "%s, and there is no token: whoever reaches the proxy can move the mirrors. "
        "Set FTCORE_SERVER__TOKEN, unless the proxy has a log-in of its own.",
        sign,
    )


class Allowance:
    """A bucket that fills at a steady rate."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._left, self._filled_s = _BURST_S * per_s, time.monotonic()

    def take(self) -> bool:
        now_s = time.monotonic()
        self._left = min(
            self._left + (now_s - self._filled_s) * self._per_s, _BURST_S * self._per_s
        )
        self._filled_s = now_s
        allowed = self._left >= 1
        self._left -= allowed
        return allowed


class Guard:
    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        self._app, self._settings = app, settings
        names = [settings.host, *settings.allowed_hosts]
        if not is_loopback(settings.host):
            names.append(socket.gethostname())
        self._hosts = {name.lower() for name in names}
        self._allowances: dict[str, Allowance] = {}
        self._sockets = 0
        self._watches_for_proxy = settings.token is None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
        elif (refused := self._check(scope)) is not None:
            await _refuse(refused, scope, receive, send)
        elif scope["type"] == "http":
            await self._serve_http(scope, receive, send)
        else:
            self._sockets += 1
            try:
                await self._app(scope, receive, send)
            finally:
                self._sockets -= 1

    def _check(self, scope: Scope) -> Response | None:
        headers, settings = Headers(scope=scope), self._settings
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        if not self._is_ours(_hostname(host), scope):
            return refusal(403, f"the Host {host!r:.80} is foreign; see server.allowed_hosts")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            return refusal(403, f"a page from {origin!r:.80} may not use this tracker")
        address = (scope.get("client") or [""])[0]
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        is_page = scope["type"] == "http" and (path in ("", "/") or path.startswith("/static/"))
        # An image in another site's page sends no Origin, but could use up the rate.
        if headers.get("sec-fetch-site") in ("cross-site", "same-site") and (
            path not in ("", "/") or headers.get("sec-fetch-dest") != "document"
        ):
            return refusal(403, "a page from another site may not use this tracker")
        denied = None if is_page else self._check_token(headers, address)
        bucket = f"{address} unproven" if denied or is_page else address
        if (denied or path != "/api/stop") and not self._allowance(bucket).take():
            message = f"over the limit of {settings.requests_per_s:g} requests a second"
            return refusal(429, message, {"Retry-After": "1"})
        if not denied and scope["type"] == "websocket" and self._sockets >= settings.max_clients:
            return refusal(429, f"over the limit of {settings.max_clients} clients")
        if self._watches_for_proxy and not denied and self._is_forwarded(headers):
            self._watches_for_proxy = False
            warn_of_open_proxy("a request has come through a proxy")
        return denied

    def _is_forwarded(self, headers: Headers) -> bool:
        """Not every proxy adds a header, but one may pass on the name that it was reached by."""
        host = _hostname(headers.get("host", "").lower())
        named = host in map(str.lower, self._settings.allowed_hosts) and not is_loopback(host)
        return named or any(name.startswith(_PROXY_HEADERS) for name in headers)

    def _is_ours(self, name: str, scope: Scope) -> bool:
        """A name that another's DNS could point here is not."""
        reached_at = (scope.get("server") or [""])[0]
        return is_loopback(name) or name in self._hosts or (name == reached_at and _is_ip(name))

    def _check_token(self, headers: Headers, address: str) -> Response | None:
        if self._settings.token is None:
            if is_loopback(address) or not _is_ip(address):
                return None
            return refusal(403, "a client on another machine needs server.token to be set")
        scheme, _, shown = headers.get("authorization", "").partition(" ")
        token = self._settings.token.get_secret_value()
        if scheme.lower() == "bearer" and hmac.compare_digest(shown.encode(), token.encode()):
            return None
        message = "the token is missing or wrong; see server.token"
        return refusal(401, message, {"WWW-Authenticate": "Bearer"})

    def _allowance(self, address: str) -> Allowance:
        allowance = self._allowances.pop(address, None) or Allowance(self._settings.requests_per_s)
        self._allowances[address] = allowance
        if len(self._allowances) > _MAX_ADDRESSES:
            del self._allowances[next(iter(self._allowances))]
        return allowance

    async def _serve_http(self, scope: Scope, receive: Receive, send: Send) -> None:
        stated = Headers(scope=scope).get("content-length", "")
        size = int(stated[:20]) if stated.isdecimal() else 0
        body, more = b"", True
        while more and max(size, len(body)) <= MAX_BODY_BYTES:
            message = await receive()
            if message["type"] != "http.request":
                return
            body, more = body + message.get("body", b""), message.get("more_body", False)
        if max(size, len(body)) > MAX_BODY_BYTES:
            too_large = refusal(413, f"the body is over the limit of {MAX_BODY_BYTES} bytes")
            await too_large(scope, receive, send)
            return
        unread = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_PAGE_HEADERS]
            await send(message)

        await self._app(scope, replay, send_with_headers)


async def _refuse(response: Response, scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "http" or "websocket.http.response" in (scope.get("extensions") or {}):
        await response(scope, receive, send)
    else:
        await send({"type": "websocket.close"})  # Which the server turns into 403.


def _hostname(host: str) -> str:
    try:
        parts = urlsplit(f"//{host}")
    except ValueError:
        return ""
    return (parts.hostname or "") if parts.netloc == host and "@" not in host else ""


def _is_ip(address: str) -> bool:
    try:
        ipaddress.ip_address(address)
    except ValueError:
        return False
    return True

"""One HTTP request, which follows a redirect on its host, and whose deadline may move."""

import contextlib
import email.utils
import http.client
import io
import ipaddress
import math
import socket
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from mlmc_dist.core.errors import SamplingError

_LONGEST_ANSWER = 2**26  # bytes
_SENDING_SECONDS = 60.0  # a busy server may be slow to accept a connection
_WITH_BODY = (http.client.TEMPORARY_REDIRECT, http.client.PERMANENT_REDIRECT)

Patience = Callable[[], float]
"""The seconds to wait for an answer before asking again. Raises a TimeoutError if none are left."""


class Response(NamedTuple):
    status: int
    text: str
    retry_after: float
    """The seconds that the server asks for before another request."""


def exchange(url: str, body: bytes | None, patience: Patience) -> Response:
    """A POST of the body, or a GET if there is none."""
    # The environment's proxy would take a loopback address for its own.
    proxies = urllib.request.ProxyHandler({} if _is_loopback(urlsplit(url).hostname) else None)
    opener = urllib.request.build_opener(proxies, _Redirects, _Http(patience), _Https(patience))
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"})
    try:
        response = opener.open(request, timeout=_SENDING_SECONDS)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        if response.status in _WITH_BODY:
            raise SamplingError(
                f"{url} redirects to {response.headers['Location']}, which is on another host, is "
                "unencrypted, or leads in a circle. Give the server's own address as model.url."
            )
        text = response.read(_LONGEST_ANSWER)
        if getattr(response, "length", None):
            raise http.client.IncompleteRead(text, response.length)
        pause = _seconds(response.headers.get("Retry-After", ""))
        return Response(response.status, text.decode(errors="replace"), pause)


class _Redirects(urllib.request.HTTPRedirectHandler):
    """urllib's own never sends a body again."""

    def redirect_request(
        self, request: Any, file: Any, code: int, message: str, headers: Any, url: str
    ) -> urllib.request.Request | None:
        if code not in _WITH_BODY:
            return super().redirect_request(request, file, code, message, headers, url)
        old, new = urlsplit(request.full_url), urlsplit(url)
        if new.hostname != old.hostname or new.scheme not in (old.scheme, "https"):
            return None
        return urllib.request.Request(url, request.data, request.headers)


class _Patient(urllib.request.AbstractHTTPHandler):
    def __init__(self, patience: Patience) -> None:
        super().__init__()
        self._patience = patience

    def do_open(self, http_class: Any, req: Any, **keys: Any) -> http.client.HTTPResponse:
        def respond(link: socket.socket, *arguments: Any, **keys: Any) -> http.client.HTTPResponse:
            response = http.client.HTTPResponse(link, *arguments, **keys)
            response.fp = io.BufferedReader(_Reader(link, response.fp, self._patience))
            return response

        def connect(*arguments: Any, **keys: Any) -> Any:
            (connection := http_class(*arguments, **keys)).response_class = respond
            return connection

        return super().do_open(connect, req, **keys)


class _Http(_Patient, urllib.request.HTTPHandler):
    pass


class _Https(_Patient, urllib.request.HTTPSHandler):
    pass


class _Reader(io.RawIOBase):
    """In place of a socket's `file`, which cannot be read again once it has timed out."""

    def __init__(self, link: socket.socket, file: io.IOBase, patience: Patience) -> None:
        self._link, self._file, self._patience = link, file, patience
        link.settimeout(patience())

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            try:
                return self._link.recv_into(buffer)
            except TimeoutError as error:
                if error.errno:  # the system has given up on the connection
                    raise ConnectionResetError(*error.args) from None
            self._link.settimeout(self._patience())

    def close(self) -> None:
        self._file.close()
        super().close()


def _seconds(retry_after: str) -> float:
    """The header holds seconds, or a date."""
    with contextlib.suppress(ValueError):
        return seconds if math.isfinite(seconds := float(retry_after)) else 0.0
    date = email.utils.parsedate_tz(retry_after)
    return email.utils.mktime_tz(date) - time.time() if date else 0.0


def _is_loopback(host: str | None) -> bool:
    try:
        address = ipaddress.ip_address(host or "")
    except ValueError:
        return (host or "").rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified

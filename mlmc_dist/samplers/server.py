"""A solver behind an UM-Bridge server, by version 1 of its protocol: JSON over HTTP."""

import hashlib
import http.client
import json
import logging
import threading
import time
import urllib.parse
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import Absent, Outside, read_absent
from mlmc_dist.core.readers import Ambiguous, nearest, show
from mlmc_dist.samplers.children import Owner
from mlmc_dist.samplers.evaluation import VALUE, Failure, Outage, Outputs, read_outputs, timed_out
from mlmc_dist.samplers.server_queue import Turn
from mlmc_dist.samplers.transport import Response, exchange

_FIRST_PAUSE, _PAUSE_FOR_START, _LONGEST_PAUSE = 0.5, 1.0, 30.0  # seconds
_LONGEST_RETRY_AFTER = 3600.0
_BUSY = (429, 502, 503, 504)
_HOPELESS = ("ModelNotFound", "UnsupportedFeature")

_Sizes = tuple[list[int], list[int]]
_SIZES: dict[tuple[str, int], _Sizes] = {}
"""Of the input and output vectors, by owner and level."""


class _Backoff(threading.local):
    """A slot's pause before its next request, which doubles while a server stays away."""

    server: tuple[str, str] | None = None
    pause = until = 0.0

    def wait(self, url: str, owner: Owner) -> None:
        if self.server != (url, owner.name):
            self.server, self.pause, self.until = (url, owner.name), 0.0, 0.0
        if (left := self.until - time.monotonic()) > _LONGEST_PAUSE:
            logging.getLogger(__name__).warning("The server %s asks to wait %.0f s.", url, left)
        owner.pause(self.until)

    def lengthen(self, first: float, retry_after: float = 0.0) -> None:
        self.pause = min(max(first, 2 * self.pause), _LONGEST_PAUSE)
        self.until = time.monotonic() + max(self.pause, min(retry_after, _LONGEST_RETRY_AFTER))


_BACKOFF = _Backoff()


@dataclass(frozen=True)
class Server(Outside):
    """A job's `url`."""

    url: str

    def __str__(self) -> str:
        return self.url

    def __call__(
        self, endpoint: str, body: Any, timeout: float | None, owner: Owner
    ) -> dict[str, Any]:
        """The answer to a POST of the body, or to a GET if there is none."""
        _BACKOFF.wait(self.url, owner)
        try:
            status, text, retry_after = self._exchange(endpoint, body, timeout, owner)
        except TimeoutError:
            raise Failure(timed_out(timeout)) from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)  # which it has if the request was not sent
            if cause is error or isinstance(cause, ConnectionResetError | BrokenPipeError):
                _BACKOFF.lengthen(_FIRST_PAUSE)
                raise Failure(f"the server {self} dropped the connection ({cause!r})") from None
            _BACKOFF.lengthen(_PAUSE_FOR_START)
            raise Outage(f"the server {self} cannot be reached ({cause})") from None
        if status in _BUSY:
            _BACKOFF.lengthen(_FIRST_PAUSE, retry_after)
        elif endpoint == "Evaluate":
            _BACKOFF.pause = 0.0
        return self._answer(endpoint, status, text)

    def record(self) -> Absent:
        return Absent(self.url, hashlib.sha256(self.url.encode()).hexdigest()[:40])

    def _exchange(self, endpoint: str, body: Any, timeout: float | None, owner: Owner) -> Response:
        """If it may have been late through no fault of its own, it is sent again."""
        data = None if body is None else json.dumps(body).encode()
        while True:
            turn, is_evaluated = Turn(self.url, timeout, owner), False
            try:
                response = exchange(f"{self.url}/{endpoint}", data, turn.patience)
                is_evaluated = endpoint == "Evaluate" and response.status not in _BUSY
                if not (is_evaluated and turn.is_in_doubt()):
                    return response
            finally:
                turn.end(is_evaluated)

    def _answer(self, endpoint: str, status: int, text: str) -> dict[str, Any]:
        try:
            answer = json.loads(text, parse_int=float)
        except (ValueError, RecursionError):
            answer = None
        if isinstance(answer, dict) and isinstance(error := answer.get("error"), dict):
            found = f"{error.get('type')}: {str(error.get('message'))[:2000]}"
            if error.get("type") in _HOPELESS:
                raise SamplingError(f"The server {self} answered {found}")
            raise Failure(f"the server {self} answered {found}")
        if status == http.client.OK and isinstance(answer, dict):
            return answer
        found = f"the server {self} answered /{endpoint} with status {status} and {show(text, 200)}"
        raise Failure(found) if endpoint == "Evaluate" else Outage(found)


@dataclass(frozen=True)
class Served:
    """One model of a server. Its input vectors are filled in order, and its outputs joined."""

    server: Any
    name: str
    timeout: float | None
    owner: Owner

    def __call__(self, level: int, inputs: Doubles) -> Outputs:
        request = {"name": self.name, "config": {"level": level}}
        if (key := (self.owner.name, level)) not in _SIZES:
            _SIZES[key] = self._sizes(request)
        wanted, promised = _SIZES[key]
        if sum(wanted) != inputs.size:
            raise SamplingError(
                f"model.inputs gives {inputs.size} numbers, but on level {level} the model "
                f"{self.name} of {self.server} takes inputs of the sizes {wanted}."
            )
        vectors = [inputs[a:b].tolist() for a, b in pairwise(accumulate(wanted, initial=0))]
        output = self._send("Evaluate", {**request, "input": vectors}).get("output")
        if (sizes := _lengths(output)) != promised:
            found = show(output) if sizes is None else f"outputs of the sizes {sizes}"
            raise Failure(f"the server {self.server} returned {found}, for the sizes {promised}")
        numbers = [number for vector in output for number in vector]
        return read_outputs({VALUE: numbers[0] if len(numbers) == 1 else numbers})

    def _send(self, endpoint: str, body: Any) -> Any:
        return self.server(endpoint, body, self.timeout, self.owner)

    def _sizes(self, request: dict[str, Any]) -> _Sizes:
        info = self._send("Info", None)
        if str(version := info.get("protocolVersion")).partition(".")[0] != "1":
            raise SamplingError(
                f"The server {self.server} has the protocol version {version}, where version 1 of "
                "UM-Bridge's is needed."
            )
        if self.name not in (models := list(map(str, info.get("models") or ()))):
            raise SamplingError(
                f'model.name is "{self.name}", but the server {self.server} has no such model. '
                f"{nearest(self.name, models)}"
            )
        return self._ask("InputSizes", request), self._ask("OutputSizes", request)

    def _ask(self, endpoint: str, request: dict[str, Any]) -> list[int]:
        answer = self._send(endpoint, request)
        try:
            return [int(size) for size in answer[endpoint[0].lower() + endpoint[1:]]]
        except (KeyError, TypeError, ValueError, OverflowError):
            raise SamplingError(
                f"The server {self.server} answered /{endpoint} with {show(answer)}, which is not "
                "UM-Bridge's protocol."
            ) from None


def read_url(value: Any) -> Outside:
    if isinstance(value, Server):
        return value
    if absent := read_absent(value):
        return absent
    try:
        parts = urllib.parse.urlsplit(url := value.strip().rstrip("/"))
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except (AttributeError, TypeError, ValueError):
        is_sound = False
    if not is_sound or parts.query or parts.fragment or not url.isascii() or " " in url:
        raise ValueError("which is no server's address")
    if parts.username or parts.password:
        raise Ambiguous("which holds a user's name, and a store would keep it. Leave that out.")
    return Server(url)


def _lengths(output: Any) -> Sequence[int] | None:
    is_nested = isinstance(output, list) and all(isinstance(one, list) for one in output)
    return list(map(len, output)) if is_nested else None

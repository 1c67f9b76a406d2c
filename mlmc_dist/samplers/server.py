"""A solver behind an UM-Bridge server, by version 1 of its protocol: JSON over HTTP."""

import hashlib
import http.client
import ipaddress
import json
import time
import urllib.error
import urllib.parse
import urllib.request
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

_PAUSE_SECONDS = 1.0  # after a refused connection, so that retries can outlast a restart
_LONGEST_ANSWER = 2**26  # bytes
_HOPELESS = ("ModelNotFound", "UnsupportedFeature")

_Sizes = tuple[list[int], list[int]]
_SIZES: dict[tuple[str, int], _Sizes] = {}
"""Of the input and output vectors, by owner and level."""


@dataclass(frozen=True)
class Server(Outside):
    """A job's `url`."""

    url: str

    def __str__(self) -> str:
        return self.url

    def __call__(self, endpoint: str, body: Any, timeout: float | None) -> dict[str, Any]:
        """The answer to a POST of the body, or to a GET if there is none."""
        request = urllib.request.Request(
            f"{self.url}/{endpoint}",
            None if body is None else json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        try:
            status, text = self._exchange(request, timeout)
        except TimeoutError:
            raise Failure(timed_out(timeout)) from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)  # which it has if the request was not sent
            if cause is error or isinstance(cause, ConnectionResetError | BrokenPipeError):
                raise Failure(f"the server {self} dropped the connection ({cause!r})") from None
            time.sleep(_PAUSE_SECONDS)
            raise Outage(f"the server {self} cannot be reached ({cause})") from None
        return self._answer(endpoint, status, text)

    def record(self) -> Absent:
        return Absent(self.url, hashlib.sha256(self.url.encode()).hexdigest()[:40])

    def _exchange(self, request: urllib.request.Request, timeout: float | None) -> tuple[int, str]:
        """The environment's proxy would take a loopback address for its own."""
        is_local = _is_loopback(urllib.parse.urlsplit(self.url).hostname or "")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({} if is_local else None))
        try:
            response = opener.open(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            text = response.read(_LONGEST_ANSWER)
            if getattr(response, "length", None):
                raise http.client.IncompleteRead(text, response.length)
            return response.status, text.decode(errors="replace")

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
        output = self.server("Evaluate", {**request, "input": vectors}, self.timeout).get("output")
        if (sizes := _lengths(output)) != promised:
            found = show(output) if sizes is None else f"outputs of the sizes {sizes}"
            raise Failure(f"the server {self.server} returned {found}, for the sizes {promised}")
        numbers = [number for vector in output for number in vector]
        return read_outputs({VALUE: numbers[0] if len(numbers) == 1 else numbers})

    def _sizes(self, request: dict[str, Any]) -> _Sizes:
        info = self.server("Info", None, self.timeout)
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
        answer = self.server(endpoint, request, self.timeout)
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


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def _lengths(output: Any) -> Sequence[int] | None:
    is_nested = isinstance(output, list) and all(isinstance(one, list) for one in output)
    return list(map(len, output)) if is_nested else None

"""One problem as a function, a command and a server, with ways to make each of them fail."""

import contextlib
import http.server
import json
import sys
import threading
import time

import psutil

PYTHON = [sys.executable, "-S", "-E"]
COSTS = [1, 4, 16]
FINEST_MEAN = 0.3 / 16

SCRIPT = """\
import json, sys
asked = json.load(sys.stdin)
level, z = asked["level"], asked["inputs"]
print("solving")
print(json.dumps(z[0] + 0.3 * 4.0**-level * (1 + z[1])))
"""


def decaying(level, z):
    return z[0] + 0.3 * 4.0**-level * (1 + z[1])


def solver_job(method=None, **keys):
    model = {"kind": "solver", "inputs": 2, "costs": COSTS, **keys}
    return {"model": model, "method": method or {"rmse": 0.3}}


def few(samples=4):
    """A method that takes just so many samples of level 0."""
    return {"kind": "mc", "steps": 1, "samples": samples}


@contextlib.contextmanager
def serving(evaluate=decaying, input_sizes=(2,), output_sizes=(1,), moved=None):
    """An UM-Bridge server with the model "forward". `evaluate` returns numbers, or a status, a
    body and headers, or None to drop the connection. `moved` is a status and an address, to which
    it redirects all but what is under /new. Yields its address and the requests that it has had."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            if not self.redirects():
                self.answer(200, {"protocolVersion": 1.0, "models": ["forward"]})

        def do_POST(self):
            requests.append(self.path)
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            assert body["name"] == "forward"
            if self.redirects():
                return
            if not self.path.endswith("/Evaluate"):
                self.answer(200, {"inputSizes": input_sizes, "outputSizes": output_sizes})
                return
            assert list(map(len, body["input"])) == list(input_sizes)
            result = evaluate(body["config"]["level"], [x for one in body["input"] for x in one])
            if isinstance(result, tuple):
                self.answer(*result)
            elif result is not None:
                self.answer(200, {"output": result if isinstance(result, list) else [[result]]})

        def redirects(self):
            if is_moved := moved and not self.path.startswith("/new/"):
                self.answer(moved[0], "", {"Location": moved[1] + self.path})
            return is_moved

        def answer(self, status, body, headers=()):
            text = json.dumps(body).encode()
            with contextlib.suppress(ConnectionError):
                self.send_response(status)
                self.send_header("Content-Length", str(len(text)))
                for header in dict(headers).items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(text)

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True

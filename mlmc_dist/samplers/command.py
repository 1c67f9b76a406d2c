"""A solver that is a program: its inputs go to standard input, and its last line is the result."""

import collections
import contextlib
import hashlib
import json
import os
import shlex
import shutil
import socket
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import Absent, Outside, read_absent
from mlmc_dist.core.origin import beside_job
from mlmc_dist.core.readers import Ambiguous, listed, show
from mlmc_dist.samplers.children import Child, Owner
from mlmc_dist.samplers.evaluation import Failure, Outputs, read_outputs, timed_out
from mlmc_dist.samplers.printed import read_line

_SCRIPTS = frozenset(
    (".py", ".sh", ".bash", ".jl", ".m", ".r", ".pl", ".lua", ".js", ".edp", ".jar")
)
_LONGEST_LINE = 2**25  # bytes
_ERROR_LINES, _ERROR_BYTES = 12, 2000  # in a message
_KEPT_BYTES = 2**20  # of each stream, in a failed command's folder
_MOST_KEPT = 100  # folders, for one run in one process

_KEPT = collections.Counter[str]()


@dataclass(frozen=True)
class Command(Outside):
    """A job's `command`. It counts as changed if its words do, or a program or script in them."""

    written: tuple[str, ...]
    words: tuple[str, ...]
    """With the files beside the job made absolute, since it runs in another folder."""
    digest: str

    def __str__(self) -> str:
        return shlex.join(self.written)

    def __call__(self, owner: Owner, timeout: float | None, level: int, inputs: Doubles) -> Outputs:
        request = json.dumps({"level": level, "inputs": inputs.tolist()}) + "\n"
        with _Workspace(owner) as workspace:
            workspace.stdin.write(request.encode())
            workspace.stdin.seek(0)
            try:
                self._run(workspace, timeout)
                return read_outputs(_result(workspace.stdout))
            except Failure as failure:
                raise workspace.keep(failure) from None

    def record(self) -> Absent:
        return Absent(str(self), self.digest)

    def _run(self, workspace: "_Workspace", timeout: float | None) -> None:
        """Its streams are files, which a child that it leaves running cannot hold up."""
        streams = {"stdin": workspace.stdin, "stdout": workspace.stdout, "stderr": workspace.stderr}
        try:
            child = Child(
                workspace.owner, self.words, workspace.folder, {"PWD": workspace.folder}, **streams
            )
        except OSError as error:
            raise SamplingError(
                f"model.command cannot start on {socket.gethostname()}: {self.words[0]}: "
                f"{error.strerror}. Its first word must be a program, there and on every worker."
            ) from None
        try:
            if not child.wait(timeout):
                raise Failure(timed_out(timeout))
        finally:
            child.end(thoroughly=child.process.returncode is None)
            workspace.owner.check()
        if child.process.returncode:
            raise Failure(f"the command {child.outcome()}")


def read_command(value: Any) -> Outside:
    if isinstance(value, Command):
        return value
    if absent := read_absent(value):
        return absent
    if isinstance(value, str):
        raise Ambiguous(
            f"but must be a list, since no shell reads it. Write {show(value.split())}."
        )
    written = listed(_read_word, 10_000)(value)
    words = _program(written[0]), *map(_argument, written[1:])
    digest = hashlib.sha256(json.dumps(written).encode())
    for position, word in enumerate(words):
        if os.path.isabs(word) and (not position or Path(word).suffix.lower() in _SCRIPTS):
            with contextlib.suppress(OSError), open(word, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return Command(written, words, digest.hexdigest()[:40])


def _read_word(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float | os.PathLike):
        raise ValueError("but must be text")
    if "\0" in (word := str(os.fspath(value) if isinstance(value, os.PathLike) else value)):
        raise ValueError("but may hold no null character")
    return word


def _program(word: str) -> str:
    """One that is on no path here may be on the workers'."""
    if os.path.isabs(word) or (os.sep not in word and shutil.which(word)):
        return word
    if os.path.isfile(path := beside_job(word)):
        return str(path)
    if os.sep in word or word.split() != [word]:
        raise Ambiguous(
            f"but there is no program {path}. Give the program and each of its arguments as an "
            "entry of its own."
        )
    return word


def _argument(word: str) -> str:
    """A folder counts only if it has a slash, since a plain word may well be a folder's name."""
    option, equals, name = word.partition("=") if word.startswith("-") else ("", "", word)
    path = beside_job(name)
    is_there = os.path.isfile(path) or (os.sep in name and os.path.isdir(path))
    return f"{option}{equals}{path}" if is_there and not os.path.isabs(name) else word


def _result(output: IO[bytes]) -> Any:
    most = 2**12
    while b"\n" not in (end := _end(output, most).rstrip()) and output.tell() > most:
        if (most := 16 * most) > 16 * _LONGEST_LINE:
            raise Failure("the last line of the command's output is too long")
    if not end:
        raise Failure("the command printed nothing")
    return read_line(end.splitlines()[-1].decode("utf-8-sig", "replace").strip())


def _end(file: IO[bytes], most: int) -> bytes:
    file.seek(max(0, file.seek(0, os.SEEK_END) - most))
    return file.read()


class _Workspace(contextlib.ExitStack):
    """A command's folder and streams. They go when it has ended, unless they are kept."""

    def __init__(self, owner: Owner) -> None:
        super().__init__()
        self.owner, self._is_kept = owner, False
        self.stdin, self.stdout, self.stderr = (
            self.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
            for _ in range(3)
        )
        self.folder = tempfile.mkdtemp(prefix="mlmc-solver-")
        self.callback(self._tidy)

    def keep(self, failure: Failure) -> Failure:
        """The failure, with the end of the error output and the name of the folder."""
        lines = _end(self.stderr, _ERROR_BYTES).decode(errors="replace").strip().splitlines()
        said = "".join(f"\n    {line}" for line in lines[-_ERROR_LINES:])
        said = f"\nIts error output ends:{said}" if said else ""
        if _KEPT[self.owner.name] >= _MOST_KEPT:
            return Failure(f"{failure}.{said}")
        _KEPT[self.owner.name] += 1
        self._is_kept = True
        with contextlib.suppress(OSError):
            for name in ("stdin", "stdout", "stderr"):
                most = 2**62 if name == "stdin" else _KEPT_BYTES
                Path(self.folder, f"mlmc-{name}.txt").write_bytes(_end(getattr(self, name), most))
        place = f"Its folder is kept as {self.folder} on {socket.gethostname()}"
        return Failure(f"{failure}. {place}.{said}", discard=self._discard)

    def _discard(self) -> None:
        _KEPT[self.owner.name] -= 1
        self._is_kept = False
        self._tidy()

    def _tidy(self) -> None:
        if self._is_kept:
            return
        try:
            os.rmdir(self.folder)  # far quicker, if it is empty
        except OSError:
            shutil.rmtree(self.folder, ignore_errors=True)

"""What worker jobs have on the shared file system: a key each, and a log."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mlmc_dist.runtime.clusters.fleet import Refused, last_lines
from mlmc_dist.runtime.clusters.job_script import job_script, key_folder, log_folder, log_path
from mlmc_dist.runtime.clusters.sections import Slurm


class JobFiles:
    def __init__(
        self, slurm: Slurm, settings: Mapping[str, Any], scheduler: str, secret: str | None
    ) -> None:
        self.slurm = slurm
        self._settings = settings
        self._scheduler = scheduler
        self._secret = secret
        self._keys: list[Path] = []
        self._logs: list[Path] = []
        self._has_failed = False

    def script(self, name: str, **changes: Any) -> str:
        """A job's script, with its key in place. `changes` are to the keys of the section."""
        try:
            log_folder(self.slurm).mkdir(parents=True, exist_ok=True)
            key = None if self._secret is None else self._write_key(self._secret)
        except OSError as error:
            raise Refused(
                f"{error.filename} cannot be written: {error.strerror}. Set log-directory and "
                "shared-temp-directory to folders that the nodes share."
            ) from error
        slurm = self.slurm.model_copy(update=changes)
        return job_script(slurm, self._settings, self._scheduler, name, key)

    def own_log(self, job: str) -> Path:
        """The path of its log, which is from now on the run's to remove."""
        self._logs.append(path := log_path(self.slurm, job))
        return path

    def explain(self, job: str) -> str:
        self._has_failed = True
        path = log_path(self.slurm, job)
        try:
            log = path.read_text(errors="replace")
        except OSError:
            return f"It left no log at {path}. Check that the nodes share that folder."
        advice = f"Check that the nodes reach {self._scheduler} (see `interface`) and run Python."
        return f"{advice} Its log, {path}, " + (f"ends:{last_lines(log)}" if log else "is empty.")

    @contextlib.contextmanager
    def tidying(self) -> Iterator[None]:
        """Logs stay if the user chose a folder for them, or may need them."""
        try:
            yield
        except Exception:
            self._has_failed = True
            raise
        finally:
            self.remove_keys()
            with contextlib.suppress(OSError):
                if self.slurm.log_directory is None:
                    for log in () if self._has_failed else self._logs:
                        log.unlink(missing_ok=True)
                    log_folder(self.slurm).rmdir()

    def remove_keys(self) -> None:
        for key in self._keys:
            key.unlink(missing_ok=True)

    def _write_key(self, secret: str) -> Path:
        """A copy for each job to remove, so that even a killed driver leaves none behind."""
        descriptor, name = tempfile.mkstemp(".pem", ".mlmc-dist-", key_folder(self.slurm))
        self._keys.append(Path(name))
        with open(descriptor, "w") as file:
            file.write(secret)
        return Path(name)

"""Any program as a simulator. It gets its values as arguments, with no shell, and has a time limit."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import file_digest
from pathlib import Path
from typing import Any

from abm_models.external.runs import WholeRuns, assembled, series_names
from abm_models.language.simulator import Simulator, check_parameter_name
from abm_models.reading.simulators import read_run
from abm_models.support.errors import InputError, ModelError, positive_number, suggest
from abm_models.support.interrupts import check_stop

_SLOT = re.compile(r"\{\{|\}\}|\{([^\W\d]\w*)\}")
_OURS = ("seed", "steps", "out")
_QUOTED = 300  # bytes from the end of what a failed program said
_LARGEST_READ = 2**26  # bytes of a file that the command names; a larger one is known by its size


def _end(process: subprocess.Popen[bytes]) -> None:
    """Stop the program and all that it started, such as the Java behind a launcher script."""
    if sys.platform == "win32":
        process.kill()
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _last_words(*paths: Path) -> str:
    for path in paths:
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - _QUOTED, 0))
            if text := " ".join(file.read().decode(errors="replace").split()):
                return f", after it said: {text}"
    return ""


@dataclass(frozen=True)
class Command:
    """Each run writes to a temporary folder of its own, so several can run at once."""

    arguments: tuple[str, ...]
    series: tuple[str, ...]
    timeout: float
    folder: str  # where it runs, so that relative paths mean the same to every worker

    def _wait(self, process: subprocess.Popen[bytes]) -> bool:
        """Whether it ended in time."""
        began = time.monotonic()
        try:
            while process.poll() is None:
                check_stop()
                if (taken := time.monotonic() - began) > self.timeout:
                    return False
                time.sleep(min(0.001 + taken / 50, 0.1))
            return True
        finally:
            if process.returncode is None:
                _end(process)

    def __call__(self, parameters: dict[str, Any], seed: int, steps: int) -> Any:
        with tempfile.TemporaryDirectory(prefix="polyabm-", ignore_cleanup_errors=True) as scratch:
            out, printed, said = (Path(scratch, name) for name in ("run.csv", "output.csv", "errors.txt"))
            values = parameters | {"seed": seed, "steps": steps, "out": out}
            filled = [_SLOT.sub(lambda m: str(values[m[1]]) if m[1] else m[0][0], a) for a in self.arguments]
            with open(printed, "wb") as stdout, open(said, "wb") as stderr:
                try:
                    process = subprocess.Popen(
                        filled,
                        stdin=subprocess.DEVNULL,
                        stdout=stdout,
                        stderr=stderr,
                        cwd=self.folder,
                        start_new_session=True,
                    )
                except OSError as error:
                    raise ModelError(f"{filled[0]} cannot be started ({error}); check its path") from None
                in_time = self._wait(process)
            if not in_time:
                raise ModelError(f"the program was stopped at its time limit of {self.timeout:g} seconds")
            if process.returncode:
                raise ModelError(
                    f"the program ended with status {process.returncode}{_last_words(said, printed)}"
                )
            table = out if "out" in _slots(self.arguments) else printed
            if not table.exists() or not table.stat().st_size:
                raise ModelError(f"the program wrote no table{_last_words(said, printed)}")
            try:
                return read_run(table, self.series)
            except InputError as error:
                raise ModelError(str(error).replace(str(table), "the program's table")) from None

    def _identity(self) -> Any:
        """What a journal compares: not where it runs, nor for how long it may."""
        return self.arguments

    def files(self) -> dict[str, Any]:
        """A digest of each file that an argument names, such as the script or the model."""
        found: dict[str, Any] = {}
        for name in (argument.rpartition("=")[2] for argument in self.arguments):
            with suppress(OSError, ValueError):
                if (path := Path(self.folder, name)).is_file() and (size := path.stat().st_size):
                    with open(path, "rb") as file:
                        found[name] = size if size > _LARGEST_READ else file_digest(file, "sha256").digest()
        return found


def _slots(arguments: Sequence[str]) -> set[str]:
    return {name for argument in arguments for name in _SLOT.findall(argument) if name}


def from_command(
    command: Sequence[Any], series: str | Sequence[str], /, *, timeout: float = 600, **parameters: Any
) -> Simulator:
    """A simulator from a program that makes one whole run and writes its table.

    `command` lists the program and its arguments. In them, `{seed}`, `{steps}` and the name of a parameter in
    braces stand for values, and `{{` for a brace. The program writes CSV to the path `{out}`, or else prints
    it, in the form that `from_runs` takes. It runs in the present working folder, with no shell, and a run
    that lasts more than `timeout` seconds is stopped and counts as failed.

    Each other keyword is a parameter and its usual value.
    """
    if isinstance(command, str | bytes) or not isinstance(command, Sequence) or not command:
        raise InputError(
            "no shell reads the command, so give a list with one entry for each argument, such as "
            "['./model', '--rate', '{rate}', '--seed', '{seed}']"
        )
    arguments, names = tuple(map(str, command)), series_names(series)
    slots = _slots(arguments)
    for name in parameters:
        check_parameter_name(name, _OURS)
    for name in sorted(slots.difference(parameters, _OURS)):
        raise InputError(
            f"the command has {{{name}}}, which is no parameter; give its usual value, as in {name}=0.5, "
            f"or {suggest(name, [*parameters, *_OURS])}"
        )
    for name in sorted(set(parameters) - slots):
        raise InputError(f"the command never passes on {name}; put {{{name}}} among its arguments")
    if "seed" not in slots:
        warnings.warn(
            "the command has no {seed}, so the program must seed every run differently by itself, and no "
            "result can be repeated",
            stacklevel=2,
        )
    engine = Command(arguments, names, positive_number("timeout", timeout), os.getcwd())
    return assembled(WholeRuns, Path(arguments[0]).name or "program", engine, names, parameters)

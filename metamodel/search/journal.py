"""The file of simulations: an SQLite database to which each one is committed as it finishes.

A commit is atomic and costs the same however large the file is, so a killed run loses nothing that had
finished. The file holds JSON text and little-endian doubles, never pickles. docs/metamodel.md gives the
layout.
"""

import dataclasses
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from abm_models.support.errors import InputError
from abm_models.support.files import PathLike, atomic_path, check_writable, too_new
from metamodel.search.history import History, Round, Settings
from metamodel.search.space import Space, Window

FORMAT_VERSION = 2  # a file that needs nothing new is still written as version 1
_APPLICATION = 0x7061626D  # "pabm"
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
CREATE TABLE settings (json TEXT NOT NULL);
INSERT INTO settings VALUES ('');
CREATE TABLE rounds (round INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE simulations (
    round INTEGER, position INTEGER, log_likelihoods BLOB NOT NULL, PRIMARY KEY (round, position)
);
"""
_FAILURES = "CREATE TABLE IF NOT EXISTS failures (round INTEGER, position INTEGER, message TEXT NOT NULL)"
_NEW_SETTINGS = {
    "design": "windows",
    "compared": None,
}  # those of version 2, and what version 1 means by them


class Journal:
    """Adds to a history and, if there is a file, to that first."""

    def __init__(self, history: History, connection: sqlite3.Connection | None) -> None:
        self.history, self._connection = history, connection

    def add_round(self, planned: Round) -> None:
        if self._connection:
            with self._connection:
                _insert_round(self._connection, len(self.history.rounds), planned)
        self.history.rounds.append(planned)

    def add_result(self, position: int, outcome: np.ndarray | str) -> None:
        """Record a simulation of the last round, or why it failed."""
        if self._connection:
            with self._connection:
                _insert_result(self._connection, len(self.history.rounds) - 1, position, outcome)
        if isinstance(outcome, str):
            self.history.rounds[-1].failures[position] = outcome
        self.history.rounds[-1].results[position] = np.zeros(0) if isinstance(outcome, str) else outcome

    def forget_failures(self) -> None:
        """Make the last round's failed runs pending again."""
        index, last = len(self.history.rounds) - 1, self.history.rounds[-1]
        if self._connection:
            with self._connection:
                self._connection.execute("DELETE FROM failures WHERE round = ?", [index])
        for position in last.failures:
            del last.results[position]
        last.failures.clear()


@contextmanager
def claim(path: PathLike) -> Iterator[Path]:
    """Be the only writer of `path`, or refuse. Readers are not held up.

    The lock is SQLite's, on an empty file alongside. It therefore works wherever the journal does, and the
    system lifts it when the process ends, however that happens.
    """
    target = check_writable(path)
    real = target.resolve()
    lock = real.with_name(f".{real.name[:200]}.lock")
    with _connect(lock) as connection:
        try:
            connection.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY or not lock.exists():
                raise _in_use(target) from None
            raise
        if not lock.exists():  # a run that was just ending took it away
            raise _in_use(target)
        try:
            yield target
        finally:
            with suppress(OSError):  # Windows keeps a file that is open
                lock.unlink()


def _in_use(path: Path) -> InputError:
    return InputError(f"another run is adding to {path}; wait for it, or save elsewhere")


@contextmanager
def open_journal(history: History, path: Path | None) -> Iterator[Journal]:
    """A journal that continues `history`, which must be the contents of the file if it has any."""
    if path is None:
        yield Journal(history, None)
        return
    if not history.rounds:
        write(history, path)
    with _connect(path) as connection:
        with connection:
            _set_inputs(connection, history)
        yield Journal(history, connection)


def write(history: History, path: Path) -> Path:
    """Write a whole history in one step, to a path that the caller has claimed."""
    with atomic_path(path) as temporary, _connect(temporary) as connection, connection:
        connection.executescript(_SCHEMA)
        _set_inputs(connection, history)
        for index, each in enumerate(history.rounds):
            _insert_round(connection, index, each)
            for position, values in sorted(each.results.items()):
                _insert_result(connection, index, position, each.failures.get(position, values))
        # SQLite would apply the half-done commit of a killed run to the new file that takes its name.
        Path(f"{path.resolve()}-journal").unlink(missing_ok=True)
    return path


def read(path: PathLike) -> History:
    """The history in a file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"there is no file {source}; give the path that calibrate saved to")
    try:
        with closing(sqlite3.connect(source, timeout=60)) as connection:
            connection.execute("BEGIN")  # one view of a file that a run may still be adding to
            _check(connection, source)
            return _read_history(connection)
    except InputError:
        raise
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot read {source}: {error}; copy it to a folder of your own") from None
    except (sqlite3.Error, ValueError, TypeError, LookupError):
        raise _damaged(source) from None


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not a file of simulations; restore it, or choose another path"
    )


def _check(connection: sqlite3.Connection, path: Path) -> None:
    def pragma(name: str) -> int:
        return connection.execute(f"PRAGMA {name}").fetchone()[0]

    if pragma("application_id") != _APPLICATION:
        raise _damaged(path)
    if pragma("user_version") > FORMAT_VERSION:
        raise too_new(path, pragma("user_version"))
    # SQLite reads the missing end of a last page as zeros, without complaint.
    if path.stat().st_size < pragma("page_count") * pragma("page_size") or pragma("quick_check") != "ok":
        raise _damaged(path)


def _read_history(connection: sqlite3.Connection) -> History:
    saved = json.loads(connection.execute("SELECT json FROM settings").fetchone()[0])
    space = saved.pop("space")
    names = space["names"]
    ranges, scales = (dict(zip(names, space[key], strict=True)) for key in ("ranges", "scales"))
    history = History(Settings(Space.of(ranges, scales), **saved))
    for (text,) in connection.execute("SELECT json FROM rounds ORDER BY round"):
        plan = json.loads(text)
        window = Window(np.array(plan["centre"]), np.array(plan["axes"]))
        history.rounds.append(Round(window, plan["aim"], np.array(plan["points"]), plan["data_sets"]))
    for index, position, values in connection.execute("SELECT * FROM simulations"):
        history.rounds[index].results[position] = np.frombuffer(values, dtype="<f8")
    for index, position, message in (
        connection.execute("SELECT * FROM failures") if saved.get("compared") else ()
    ):
        history.rounds[index].results[position], history.rounds[index].failures[position] = (
            np.zeros(0),
            message,
        )
    if connection.execute("PRAGMA table_info(fingerprints)").fetchall():  # the table is optional
        history.fingerprints = dict(
            json.loads(connection.execute("SELECT json FROM fingerprints").fetchone()[0])
        )
    return history


@contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            yield connection
    except sqlite3.IntegrityError:  # a writer that takes no lock
        raise _in_use(path) from None
    except sqlite3.Error as error:
        raise InputError(f"cannot write {path}: {error}; mend that and run again to carry on") from None


def _set_inputs(connection: sqlite3.Connection, history: History) -> None:
    settings = {
        k: v for k, v in dataclasses.asdict(history.settings).items() if v != _NEW_SETTINGS.get(k, ...)
    }
    connection.execute("UPDATE settings SET json = ?", [json.dumps(settings)])
    connection.execute(
        f"PRAGMA user_version = {1 if settings.keys().isdisjoint(_NEW_SETTINGS) else FORMAT_VERSION}"
    )
    if history.settings.compared:
        connection.execute(_FAILURES)
    connection.execute("CREATE TABLE IF NOT EXISTS fingerprints (json TEXT NOT NULL)")
    connection.execute("DELETE FROM fingerprints")
    connection.execute("INSERT INTO fingerprints VALUES (?)", [json.dumps(history.fingerprints)])


def _insert_round(connection: sqlite3.Connection, index: int, planned: Round) -> None:
    arrays = {"centre": planned.window.centre, "axes": planned.window.axes, "points": planned.points}
    plan = {"aim": planned.aim, "data_sets": planned.data_sets} | {k: v.tolist() for k, v in arrays.items()}
    connection.execute("INSERT INTO rounds VALUES (?, ?)", [index, json.dumps(plan)])


def _insert_result(
    connection: sqlite3.Connection, index: int, position: int, outcome: np.ndarray | str
) -> None:
    if isinstance(outcome, str):
        connection.execute("INSERT INTO failures VALUES (?, ?, ?)", [index, position, outcome])
    else:
        blob = outcome.astype("<f8").tobytes()
        connection.execute("INSERT INTO simulations VALUES (?, ?, ?)", [index, position, blob])

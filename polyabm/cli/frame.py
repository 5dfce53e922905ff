"""Finds the commands, runs one, and turns whatever goes wrong into one line and an exit status."""

import argparse
import contextlib
import importlib
import importlib.metadata
import os
import pkgutil
import signal
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from abm_models.support.errors import InputError, suggest
from polyabm.cli import commands

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain(f"error: {message} (see '{self.prog} --help')")
        raise SystemExit(MISUSED)


def _complain(text: str) -> None:
    """One line on standard error. Control characters from a user's file must not reach the terminal."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))
    print(f"polyabm: {line}", file=sys.stderr)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="polyabm", description="Bayesian inference on agent-based models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"polyabm {_version()}")
    names = [module.name for module in pkgutil.iter_modules(commands.__path__) if module.name[0] != "_"]
    if words and words[0] not in names and not words[0].startswith("-"):
        parser.error(f"there is no command {words[0]!r}; {suggest(words[0], names)}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in words[:1] if words and words[0] in names else names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        text = module.__doc__ or ""
        summary = text.partition("\n")[0].replace("%", "%%")
        command = subparsers.add_parser(name, help=summary, description=text, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--quiet", "-q", action="store_true", help="print only warnings and errors")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(_run=module.run, _parser=command)
    arguments, unknown = parser.parse_known_args(words or ["--help"])
    if unknown:
        flags = [flag for action in arguments._parser._actions for flag in action.option_strings]
        hint = f"; {suggest(unknown[0].partition('=')[0], flags)}" if unknown[0].startswith("-") else ""
        arguments._parser.error(f"did not expect {unknown[0]!r}{hint}")
    return arguments


def _version() -> str:
    try:
        return importlib.metadata.version("polyabm")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A job scheduler ends a run with SIGTERM, which should keep as much as Ctrl-C does."""

    def interrupt(number: int, frame: Any) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


def _unexpected(error: Exception) -> str:
    """A fault in the user's model or in this program, with the last line of the user's code it passed."""
    root = Path(__file__).parents[2]
    libraries = [root / name for name in ("abm_models", "pf", "metamodel", "polyabm")]
    libraries += [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        if Path(frame.filename).is_file() and not any(map(Path(frame.filename).is_relative_to, libraries))
    ]
    last = (own or frames)[-1]
    text = " ".join([str(error), *getattr(error, "__notes__", ())])
    return f"{last.filename}, line {last.lineno}: {type(error).__name__}: {text} (--traceback shows more)"


def main(words: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 for an error, 2 for misuse and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label must not crash a terminal that cannot show it
            stream.reconfigure(errors="backslashreplace")
    arguments = argparse.Namespace(traceback=False)
    try:
        with _termination_as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            arguments = _parse([str(word) for word in (sys.argv[1:] if words is None else words)])
            arguments._run(arguments)
            sys.stdout.flush()
    except SystemExit as leaving:
        if not isinstance(leaving.code, int | None):
            raise
        return leaving.code or 0
    except KeyboardInterrupt as interruption:
        _complain(str(interruption) or "interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader of our output, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        _complain(f"error: {_describe(error)}")
        return FAILED
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out; use a smaller problem, or fewer draws or jobs"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return _unexpected(error)

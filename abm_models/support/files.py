"""Writing files so that a crash never leaves half of one, and the errors of reading them back."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from abm_models.support.errors import InputError

PathLike = str | os.PathLike[str]


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}; choose another path")


def unreadable(path: Path, error: OSError) -> InputError:
    """The error for a file that will not open."""
    return InputError(f"cannot read {path}: {error.strerror or error}; check the path")


def too_new(path: Path, version: int) -> InputError:
    """The error for a file that a later release wrote."""
    return InputError(f"{path} has format version {version}, newer than this polyabm reads; upgrade polyabm")


def check_writable(path: PathLike) -> Path:
    """Fail now, not after a long run, if no file can be written at `path`. Makes missing folders."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder; give the name of a file")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=target.parent):
            pass
    except OSError as error:
        raise _unwritable(target, error) from None
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` in one step if the block succeeds."""
    target = check_writable(path).resolve()
    temporary = target.with_name(f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}.part{target.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:  # a full disk, for one
        raise _unwritable(Path(path), error) from error
    finally:
        temporary.unlink(missing_ok=True)

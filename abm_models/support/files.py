"""Writing files so that a crash never leaves half of one, and the errors of reading them back."""

import os
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from abm_models.support.errors import InputError

PathLike = str | os.PathLike[str]
_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0, 2.0)  # seconds between tries at a rename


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


def _inherit_access(temporary: Path, old: os.stat_result) -> None:
    """Give a file the owner, group and mode of the one that it replaces, and never more readers."""
    if sys.platform == "win32":
        return
    for owner in (-1, old.st_uid):
        with suppress(OSError):
            os.chown(temporary, owner, old.st_gid)
    mode = old.st_mode & 0o777
    if temporary.stat().st_gid != old.st_gid:
        shared = mode & (mode >> 3) & 0o7  # what both the old group and everyone else could do
        mode = mode & 0o700 | shared << 3 | shared
    with suppress(OSError):  # some file systems have no modes
        temporary.chmod(mode)


def _replace(temporary: Path, target: Path) -> None:
    """Rename, and try again if refused, as Windows does while a scanner or a viewer has the file open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(temporary, target)
        time.sleep(pause)
    os.replace(temporary, target)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` in one step if the block succeeds."""
    target = check_writable(path).resolve()
    temporary = target.with_name(f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}.part{target.suffix}")
    whole = False
    try:
        old = target.stat() if target.exists() else None
        temporary.touch(0o600 if old else 0o666, exist_ok=False)
        yield temporary
        with open(temporary, "rb+") as written:
            if old:
                _inherit_access(temporary, old)
            os.fsync(written.fileno())
        whole = True
        _replace(temporary, target)
    except OSError as error:  # a full disk, for one
        if not whole:
            raise _unwritable(Path(path), error) from error
        raise InputError(
            f"cannot replace {path}: {error.strerror or error}; the new contents are in {temporary}, "
            "so close any program that has the file open, and rename that one"
        ) from error
    finally:
        if not whole:
            temporary.unlink(missing_ok=True)

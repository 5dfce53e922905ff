"""Size limits, checked before anything large is built, so that an oversized problem fails at once."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath

from abm_models.support.errors import InputError, LimitError, one_of

DEFAULTS = {
    "states": 20_000_000,  # of one model
    "table_entries": 200_000_000,  # probabilities evaluated to tabulate a rule
    "input_bytes": 1_000_000_000,  # of one table or model file
    "memory_bytes": 16_000_000_000,  # estimated for one job; lower if the process can have less
}
_ESTIMATES: ContextVar[list[float] | None] = ContextVar("estimates", default=None)


def _variable(name: str) -> str:
    return f"POLYABM_MAX_{name.upper()}"


def set_limits(**limits: float | None) -> None:
    """Change `states`, `table_entries`, `input_bytes` or `memory_bytes`; `None` restores the default.

    The limits live in environment variables such as `POLYABM_MAX_STATES`, which child processes inherit.
    """
    for name, value in limits.items():
        one_of("limit", name, list(DEFAULTS))
        if value is None:
            os.environ.pop(_variable(name), None)
        elif isinstance(value, int | float) and value > 0:
            os.environ[_variable(name)] = str(value)
        else:
            raise InputError(f"the limit {name} must be a positive number, not {value!r}")


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _group_folders(root: Path) -> Iterator[Path]:
    """The process's control groups and all their parents, under version 1 or 2, wherever they are mounted."""
    mounts = [("/", "/sys/fs/cgroup", False), ("/", "/sys/fs/cgroup/memory", True)]
    for line in _text(root / "proc/self/mountinfo").splitlines():
        place, _, kind = (part.split() for part in line.partition(" - "))
        if len(place) > 4 and kind and kind[0] in ("cgroup", "cgroup2"):
            mounts += [(place[3], place[4], kind[0] == "cgroup")] * (
                kind[0] == "cgroup2" or "memory" in kind[-1]
            )
    groups = [line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines()]
    for top, mount, first_version in mounts:
        yield (folder := root / mount.lstrip("/"))
        for _, controllers, name in (group for group in groups if len(group) == 3):
            ours = "memory" in controllers.split(",") if first_version else not controllers
            if ours and ".." not in name.split("/") and PurePosixPath(name).is_relative_to(top):
                inner = PurePosixPath(name).relative_to(top)
                yield from (folder / each for each in (inner, *inner.parents))


@cache
def _cap_files(root: Path) -> list[Path]:
    names = ("memory.max", "memory.limit_in_bytes")
    files = {folder / name for folder in _group_folders(root) for name in names}
    return [file for file in files if _text(file)]


def _group_cap(root: Path = Path("/")) -> float:
    """The least cap on memory. Slurm, for one, puts it on the job, above the process's own group."""
    texts = (_text(file).strip() for file in _cap_files(root))
    return min((int(text) for text in texts if text.isdecimal()), default=float("inf"))


def _memory_allowed() -> float:
    """The least of the machine's memory, its control groups' caps and the room left in the address space."""
    caps = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    caps.append(_group_cap())
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            caps.append(cap)
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            caps.append(max(cap - pages * resource.getpagesize(), 0))
    return min(caps)


def get_limit(name: str) -> float:
    """The limit in force."""
    text = os.environ.get(_variable(name))
    if text is None:
        return min(DEFAULTS[name], _memory_allowed()) if name == "memory_bytes" else DEFAULTS[name]
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{_variable(name)} must be a number, not {text!r}") from None


@contextlib.contextmanager
def memory_estimates() -> Iterator[list[float]]:
    """Collects the estimates of memory that are checked meanwhile, in this thread."""
    found: list[float] = []
    token = _ESTIMATES.set(found)
    try:
        yield found
    finally:
        _ESTIMATES.reset(token)


def check_limit(name: str, size: float, subject: str, remedy: str) -> None:
    """Refuse `size` if it is past the limit `name`. `subject` needs it; `remedy` is what to change."""
    limit = get_limit(name)
    if name == "memory_bytes" and (estimates := _ESTIMATES.get()) is not None:
        estimates.append(size)
    if size <= limit:
        return
    if name.endswith("bytes"):
        amounts = f"about {size / 1e6:,.1f} MB, and the limit is {limit / 1e6:,.1f} MB"
    else:
        amounts = f"{size:,.0f} {name.replace('_', ' ')}, and the limit is {limit:,.0f}"
    raise LimitError(
        f"{subject} needs {amounts}; {remedy}, or raise the limit with "
        f"abm_models.set_limits({name}=...) or {_variable(name)}"
    )

"""Size limits, checked before anything large is built, so that an oversized problem fails at once."""

import contextlib
import os
from pathlib import Path

from abm_models.support.errors import InputError, LimitError, one_of

DEFAULTS = {
    "states": 20_000_000,  # of one model
    "table_entries": 200_000_000,  # probabilities evaluated to tabulate a rule
    "input_bytes": 1_000_000_000,  # of one table or model file
    "memory_bytes": 16_000_000_000,  # estimated for one job; lower if the process can have less
}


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


def _memory_allowed() -> float:
    """The least of the machine's memory, the container's cap and the room left in the address space."""
    caps = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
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


def check_limit(name: str, size: float, subject: str, remedy: str) -> None:
    """Refuse `size` if it is past the limit `name`. `subject` needs it; `remedy` is what to change."""
    limit = get_limit(name)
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

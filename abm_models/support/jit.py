"""The one way that kernels are compiled: cached on disk where possible, with the GIL released."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba


@cache
def _folder_digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"@kernel" in text)).hexdigest()[:8]


def _compiled_once(dispatcher: Any) -> Any:
    """Widen whole-number arguments to 64 bits. Numba would compile again for each width and each literal."""
    resolve = dispatcher.get_call_template

    def widened(arguments: Any, keywords: Any) -> Any:
        kinds = map(numba.types.unliteral, arguments)
        return resolve([numba.int64 if isinstance(k, numba.types.Integer) else k for k in kinds], keywords)

    dispatcher.get_call_template = widened
    return dispatcher


def kernel(
    function: Callable[..., Any] | None = None,
    *,
    lean: bool = False,
    inline: bool = False,
    inner: bool = False,
) -> Any:
    """Compile with numba, as `@kernel` or `@kernel(...)`.

    Numba's cache misses edits to callees in other files, so the cache entry is named after every kernel file
    in the folder: kernels may call each other within one folder, and no further.

    `lean` turns off reference counting, which otherwise dominates small functions that take many arrays; a
    lean kernel cannot allocate. `inline` makes LLVM inline the kernel into its callers, and implies `lean`.
    `inner` marks a lean kernel that only other kernels call: it compiles faster, and Python must not call it.
    Division by zero follows NumPy, and `fastmath` stays off because minus infinity is a legal value.
    """
    if function is None:
        return partial(kernel, lean=lean, inline=inline, inner=inner)
    # Unless it is set, a kernel inherits `forceinline` from the caller that first compiles it.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": inline}
    if lean or inline or inner:
        options["_nrt"] = False
    if inner:
        options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        return _compiled_once(numba.njit(**options)(function))
    function.__qualname__ += "_" + _folder_digest(Path(inspect.getfile(function)).parent)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**options)(function)

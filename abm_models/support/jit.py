"""The one way that kernels are compiled: cached on disk where possible, with the GIL released."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, get_args

import numba
import numpy as np
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from abm_models.support.interrupts import check_stop, guarded, is_exposed
from abm_models.support.kernel_cache import KernelCache

_call = CPUDispatcher.__call__


class _Kernel(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        """NUMBA_DISABLE_JIT is for a user's own functions: kernels have no meaning in plain Python."""
        with global_compiler_lock:
            disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # type: ignore[attr-defined]
            try:
                return super().compile(signature)
            finally:
                config.DISABLE_JIT = disabled  # type: ignore[attr-defined]


class _GuardedKernel(_Kernel):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not is_exposed():
            return _call(self, *arguments, **keywords)
        with guarded():  # some microseconds, which a guard around the caller's loop saves
            return _call(self, *arguments, **keywords)


class _InnerKernel(CPUDispatcher):
    def __call__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(f"only kernels can call {self.py_func.__name__}; for Python, drop inner=True")

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Widen whole numbers to 64 bits. Numba would compile again for each width and each literal."""
        check_stop()
        kinds = map(numba.types.unliteral, arguments)
        widened = [numba.int64 if isinstance(kind, numba.types.Integer) else kind for kind in kinds]
        return super().get_call_template(widened, keywords)


def _needs_guard(function: Callable[..., Any]) -> bool:
    """Whether numba may run Python code to take in a generator, or to hand back more than plain numbers."""
    hints = function.__annotations__
    results = get_args(result := hints.get("return", Any)) or [result]
    return np.random.Generator in hints.values() or not set(results) <= {None, bool, int, float}


def kernel(
    function: Callable[..., Any] | None = None,
    *,
    lean: bool = False,
    inline: bool = False,
    inner: bool = False,
) -> Any:
    """Compile with numba, as `@kernel` or `@kernel(...)`. It may use kernels and constants from any file.

    `lean` turns off reference counting, which otherwise dominates small functions that take many arrays; a
    lean kernel cannot allocate. `inline` makes LLVM inline the kernel into its callers, and implies `lean`.
    `inner` marks a lean kernel that only other kernels call: it compiles faster, and Python must not call it.
    Division by zero follows NumPy, and `fastmath` stays off because minus infinity is a legal value.
    """
    if function is None:
        return partial(kernel, lean=lean, inline=inline, inner=inner)
    # Unless it is set, a kernel inherits `forceinline` from the caller that first compiles it.
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "forceinline": inline}
    if lean or inline or inner:
        options["_nrt"] = False
    if inner:
        options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        return _InnerKernel(function, targetoptions=options)
    dispatcher: Any = (_GuardedKernel if _needs_guard(function) else _Kernel)(function, targetoptions=options)
    with suppress(RuntimeError):  # no cache folder is writable
        dispatcher._cache = KernelCache(dispatcher)
    return dispatcher

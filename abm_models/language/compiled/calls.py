"""How a kernel calls compiled code. These work in any kernel, lean or not, and cannot be called from Python.

Each array is of float64: a span of a `Bundle`, or a contiguous array of any shape. Offsets count numbers.
Nothing is checked against a length.

    evaluate(address, constants, row, readings, first, time, values, out) -> bool
    log_chance(address, constants, row, readings, first, time, values, action) -> float

`constants[row:]` is the state's row of constants, so `row` is `state * C`. `readings[first + k]` is the
reading of sensor k, already capped; those that the state does not read may hold anything. `time` is the
step, and `values` has the parameters. `evaluate` writes the A probabilities to `out[:A]`, and returns false,
writing nothing, if they are invalid: NaN, negative, not summing to 1, or positive for an action that leaves
the state space. `log_chance` gives the log-probability of one action, or NaN if they are invalid; for a rule
that returns `competing(...)` it computes just that one, and staying costs no exponential or logarithm.
"""

from typing import Any

import numpy as np
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import signature

from abm_models.language.compiled.native import REAL, SIGNATURE, WORD
from abm_models.support.jit import kernel


def _are_reals(*arrays: Any) -> bool:
    return all(
        getattr(a, "dtype", None) == types.float64 and getattr(a, "layout", "C") == "C" for a in arrays
    )


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = cgutils.create_struct_proxy(kind)(context, builder, value=array).data
    return builder.gep(builder.bitcast(data, REAL.as_pointer()), [offset])


def _call(context: Any, builder: Any, kinds: Any, arguments: Any, out: Any, which: Any) -> Any:
    address, constants, row, readings, first, time, values = arguments[:7]
    passed = [
        _pointer(context, builder, kinds[1], constants, row),
        _pointer(context, builder, kinds[3], readings, first),
        time,
        _pointer(context, builder, kinds[6], values, WORD(0)),
    ]
    return builder.call(builder.inttoptr(address, SIGNATURE.as_pointer()), [*passed, out, which])


def _evaluate(
    _: Any,
    address: Any,
    constants: Any,
    row: Any,
    readings: Any,
    first: Any,
    time: Any,
    values: Any,
    out: Any,
) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        target = _pointer(context, builder, out, arguments[7], WORD(0))
        return builder.fcmp_ordered(
            "==", _call(context, builder, call.args, arguments, target, WORD(-1)), REAL(0)
        )

    word, real = types.int64, types.float64
    typed = signature(types.boolean, word, constants, word, readings, word, real, values, out)
    return (typed, emit) if _are_reals(constants, readings, values, out) else None


def _log_chance(
    _: Any,
    address: Any,
    constants: Any,
    row: Any,
    readings: Any,
    first: Any,
    time: Any,
    values: Any,
    action: Any,
) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return _call(context, builder, call.args, arguments, REAL.as_pointer()(None), arguments[7])

    word, real = types.int64, types.float64
    typed = signature(real, word, constants, word, readings, word, real, values, word)
    return (typed, emit) if _are_reals(constants, readings, values) else None


evaluate: Any = extending.intrinsic(_evaluate)
log_chance: Any = extending.intrinsic(_log_chance)


@kernel(lean=True)
def evaluate_rows(
    address: int,
    constants: np.ndarray,
    rows: np.ndarray,
    readings: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    logs: bool,
) -> None:
    """Fill `out` (n, A), for `rows` of `constants` at `readings` (n, K). Invalid rows become NaN."""
    for i in range(len(rows)):
        row, first = rows[i] * constants.shape[1], i * readings.shape[1]
        if logs:
            for a in range(out.shape[1]):
                out[i, a] = log_chance(address, constants, row, readings, first, times[i], values, a)
        else:
            total = (
                0.0
                if evaluate(address, constants, row, readings, first, times[i], values, out[i])
                else np.nan
            )
            for a in range(out.shape[1]):
                total += out[i, a]
            for a in range(out.shape[1]):
                out[i, a] /= total

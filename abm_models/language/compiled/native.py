"""A `Program` as machine code, by way of LLVM. That takes about 20 ms, where numba would take 200 or more.

The function is `double f(double *constants, double *readings, double time, double *values, double *out,
int64 which)`. With `which` negative it writes every output to `out` and returns 0. Otherwise it returns the
logarithm of output `which`, and leaves `out` alone. Either way it returns NaN if the outputs are invalid.
"""

import math
import threading
from collections import Counter
from typing import Any

from llvmlite import binding, ir

from abm_models.language.compiled.programs import LEAVES, Branch, Program
from abm_models.language.symbols import FUNCTIONS

REAL, WORD = ir.DoubleType(), ir.IntType(64)
_ARRAY = REAL.as_pointer()
SIGNATURE = ir.FunctionType(REAL, [_ARRAY, _ARRAY, REAL, _ARRAY, _ARRAY, WORD])
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"}
_ORDERED = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}
_LOGIC = {"logical_and": "and_", "logical_or": "or_", "logical_xor": "xor", "logical_not": "not_"}
_INSTRUCTIONS = ("sqrt", "fabs", "floor", "ceil", "rint", "trunc")
_SERIES_LIMIT, _SERIES_TERMS = 0.25, 12  # the first term left out is under 1e-17 of the sum

_compiled: dict[Program, tuple[int, Any]] = {}  # the address, and the engine that owns the memory
_latest: dict[int, tuple[int, Program]] = {}  # by identity, since a long program is slow to hash
_lock = threading.Lock()


class _Writer:
    """Writes one branch. A value is computed when it is first needed, and a condition stays one bit."""

    def __init__(self, builder: Any, branch: Branch) -> None:
        self.builder, self.code, self.done = builder, branch.code, dict[int, Any]()
        self.uses = Counter(arg for op, *args in branch.code if op not in LEAVES for arg in args)
        self.uses.update(branch.results)

    def real(self, position: int) -> Any:
        value = self._value(position)
        return value if value.type == REAL else self.builder.uitofp(value, REAL)

    def bit(self, position: int) -> Any:
        value = self._value(position)
        return self.builder.fcmp_unordered("!=", value, REAL(0)) if value.type == REAL else value

    def call(self, name: str, *args: Any) -> Any:
        name, module = f"llvm.{name}.f64" if name in _INSTRUCTIONS else name, self.builder.module
        kind = ir.FunctionType(REAL, [REAL] * len(args))
        return self.builder.call(module.globals.get(name) or ir.Function(module, kind, name), args)

    def _value(self, position: int) -> Any:
        if position not in self.done:
            op, *args = self.code[position]
            self.done[position] = self._leaf(op, args[0]) if op in LEAVES else self._operation(op, args)
        return self.done[position]

    def _leaf(self, op: str, datum: Any) -> Any:
        builder = self.builder
        constants, readings, time, values = builder.function.args[:4]
        if op in ("literal", "time"):
            return time if op == "time" else REAL(float.fromhex(datum))
        array, index = {"reading": readings, "value": values}.get(op, constants), WORD(datum)
        if op == "timed":
            index = builder.add(index, builder.fptosi(time, WORD))
        if op == "value_at":
            array, index = values, builder.fptosi(builder.load(builder.gep(constants, [index])), WORD)
        return builder.load(builder.gep(array, [index]))

    def _operation(self, op: str, args: list[int]) -> Any:
        builder = self.builder
        if op == "where":
            self._prepare(args[1:])
            return self._either(self.bit(args[0]), lambda: self.real(args[1]), lambda: self.real(args[2]))
        if op in _LOGIC:
            return getattr(builder, _LOGIC[op])(*map(self.bit, args))
        x = [self.real(arg) for arg in args]
        if op in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[op])(*x)
        if op in _ORDERED:
            return builder.fcmp_ordered(_ORDERED[op], *x)
        if op == "not_equal":
            return builder.fcmp_unordered("!=", *x)
        if op in ("maximum", "minimum"):  # NaN in either argument gives NaN, as in NumPy
            chosen = builder.select(builder.fcmp_ordered(">" if op == "maximum" else "<", *x), *x)
            return builder.select(builder.fcmp_unordered("uno", x[0], x[0]), x[0], chosen)
        return self._expm1(x[0]) if op == "expm1" else self.call(FUNCTIONS[op], *x)

    def _prepare(self, positions: list[int]) -> None:
        """Compute what the arms of a `where` share with other code. The rest runs only if its arm does."""
        for position in positions:
            op, *args = self.code[position]
            if self.uses[position] > 1:
                self._value(position)
            elif op not in LEAVES:
                self._prepare(args)

    def _either(self, condition: Any, yes: Any, no: Any) -> Any:
        builder, incoming, before = self.builder, [], dict(self.done)
        with builder.if_else(condition) as arms:
            for arm, compute in zip(arms, (yes, no), strict=True):
                with arm:
                    incoming.append((compute(), builder.block))
                self.done = dict(before)
        result = builder.phi(REAL)
        for value, block in incoming:
            result.add_incoming(value, block)
        return result

    def _expm1(self, x: Any) -> Any:
        """Several times faster than the C library's, and within a few units of the last place."""
        builder = self.builder

        def series() -> Any:  # by Estrin's scheme, whose products do not wait for each other
            terms, power = [REAL(1 / math.factorial(n + 1)) for n in range(_SERIES_TERMS)], x
            while len(terms) > 1:
                pairs = zip(terms[::2], terms[1::2], strict=False)
                odd = terms[-1:] if len(terms) % 2 else []
                terms = [builder.fadd(a, builder.fmul(b, power)) for a, b in pairs] + odd
                power = builder.fmul(power, power)
            return builder.fmul(x, terms[0])

        small = builder.fcmp_ordered("<", self.call("fabs", x), REAL(_SERIES_LIMIT))
        return self._either(small, series, lambda: builder.fsub(self.call("exp", x), REAL(1)))


def _write_branch(builder: Any, branch: Branch, n_outputs: int) -> None:
    writer, (out, which) = _Writer(builder, branch), builder.function.args[4:]
    valid, *results = branch.results
    outputs, logs = results[:n_outputs], results[n_outputs:]
    with builder.if_then(builder.not_(writer.bit(valid)), likely=False):
        builder.ret(REAL(math.nan))
    shared, everything = writer.done, builder.append_basic_block()
    switch = builder.switch(which, everything)
    for number, output in enumerate(outputs):
        switch.add_case(WORD(number), block := builder.append_basic_block())
        builder.position_at_end(block)
        writer.done = dict(shared)
        builder.ret(writer.real(logs[number]) if logs else writer.call("log", writer.real(output)))
    builder.position_at_end(everything)
    writer.done = shared
    for number, value in enumerate([writer.real(output) for output in outputs]):
        builder.store(value, builder.gep(out, [WORD(number)]))
    builder.ret(REAL(0))


def _module(program: Program) -> Any:
    function = ir.Function(ir.Module(), SIGNATURE, "evaluate")
    builder = ir.IRBuilder(function.append_basic_block())
    blocks = [function.append_basic_block() for _ in program.branches]
    switch = builder.switch(builder.fptosi(builder.load(function.args[0]), WORD), blocks[0])
    for number, (block, branch) in enumerate(zip(blocks, program.branches, strict=True)):
        switch.add_case(WORD(number), block)
        builder.position_at_end(block)
        _write_branch(builder, branch, program.n_outputs)
    return function.module


def _compile(program: Program) -> tuple[int, Any]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), jit=True
    )
    module = binding.parse_assembly(str(_module(program)), binding.create_context())
    module.triple = machine.triple
    module.verify()
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine.get_function_address("evaluate"), engine


def address_of(program: Program) -> int:
    """Where the program's function is in this process. It is compiled once, and stays for good."""
    if known := _latest.get(id(program)):
        return known[0]
    with _lock:
        if program not in _compiled:
            _compiled[program] = _compile(program)
        if len(_latest) >= 64:
            _latest.clear()
        _latest[id(program)] = (address := _compiled[program][0]), program
        return address

"""`ConstrainedModel`: the public face of the sampler without agents."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import InputError
from abm_models.runtime.kernel import Converged, Plan
from abm_models.runtime.runner import Runner
from abm_models.support.errors import positive_number, whole_number
from abm_models.support.files import PathLike
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed
from polyabm.constrained.declaration import Declaration, Factor, Linear, Values, Variable
from polyabm.constrained.forms import Constraint, Form, common_shape, numbers, parts
from polyabm.constrained.kernel import Flipper
from polyabm.constrained.system import System
from polyabm.results import Posterior

_BYTES_PER_VARIABLE = 2000
_BYTES_PER_VALUE = 40.0  # of one variable in one draw, with the copies that the posterior makes


class ConstrainedModel:
    """A distribution on integer and real variables under linear constraints (docs/polyhedra.md).

    Its log-density is the sum of the factors and the corrections; with none, it is uniform.
    """

    def __init__(self) -> None:
        self._token = object()  # marks the forms that belong here
        self._variables: list[Variable] = []
        self._constraints: list[tuple[str, Constraint]] = []
        self._factors: list[tuple[Form, Callable[[np.ndarray], Any]]] = []
        self._corrections: list[Callable[[Values], Any]] = []

    @property
    def _size(self) -> int:
        return self._variables[-1].span.stop if self._variables else 0

    def _declare(self, name: str, shape: int | tuple[int, ...], lower: Any, upper: Any, real: bool) -> Form:
        if not isinstance(name, str) or not name or name in [variable.name for variable in self._variables]:
            raise InputError(f"each variable needs a name of its own, as text; {name!r} will not do")
        shape = tuple(
            whole_number(f"the shape of {name!r}", size, 1) for size in np.atleast_1d(shape).tolist()
        )
        needed = _BYTES_PER_VARIABLE * (self._size + np.prod(shape, dtype=float))
        check_limit("memory_bytes", needed, f"the variable {name!r}", "declare fewer variables")
        lower = numbers(-np.inf if lower is None else lower, f"the lower bounds of {name!r}", infinite=True)
        upper = numbers(np.inf if upper is None else upper, f"the upper bounds of {name!r}", infinite=True)
        if common_shape(shape, lower.shape, upper.shape) != shape:
            raise InputError(f"the bounds of {name!r} do not fit its shape, {shape}; give it theirs")
        if not real:
            lower, upper = np.ceil(lower), np.floor(upper)
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise InputError(f"no value lies between the bounds of {name!r}; widen them")
        variable = Variable(
            name, self._size, np.broadcast_to(lower, shape), np.broadcast_to(upper, shape), real
        )
        self._variables.append(variable)
        weights = sparse.eye_array(variable.lower.size, self._size, k=variable.first, format="csr")
        return Form(self._token, weights, np.zeros(shape))

    def integers(
        self, name: str, shape: int | tuple[int, ...] = (), *, lower: Any = None, upper: Any = None
    ) -> Form:
        """Declare a whole number, or an array of them. The bounds are included, and may be arrays."""
        return self._declare(name, shape, lower, upper, real=False)

    def reals(
        self, name: str, shape: int | tuple[int, ...] = (), *, lower: Any = None, upper: Any = None
    ) -> Form:
        """Declare a real number, or an array of them."""
        return self._declare(name, shape, lower, upper, real=True)

    def require(self, *constraints: Constraint) -> None:
        """Add constraints, such as `x.sum(axis=0) == totals` or `2 * x[0] + y <= 5`."""
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise InputError(f"expected a comparison of variables by ==, <= or >=, not {constraint!r}")
            parts(constraint.form, self._token)
        self._constraints += [
            (f"constraint {number}", each)
            for number, each in enumerate(constraints, len(self._constraints) + 1)
        ]

    def factor(self, form: Form, log_density: Callable[[np.ndarray], Any]) -> None:
        """Add `log_density(value)` for each entry of a form.

        The function works entry by entry, on floats whose last axes have the form's shape. So
        `scipy.stats.poisson(means).logpmf` will do, with one mean or with one for each entry.
        """
        parts(form, self._token)
        if not callable(log_density):
            raise InputError(f"a factor needs a function, such as stats.norm().logpdf, not {log_density!r}")
        self._factors.append((form, log_density))

    def correction(self, log_density: Callable[[Values], float]) -> None:
        """Add any function of all the variables, which it gets in a dictionary by name.

        Proposals cannot see it, so put as much of the density as you can in factors.
        """
        if not callable(log_density):
            raise InputError(f"a correction must be a function of the variables, not {log_density!r}")
        self._corrections.append(log_density)

    def _linear(self, name: str, form: Form) -> Linear:
        weights, constant = parts(form, self._token, self._size)
        return Linear(name, form.shape, weights, constant)

    def _declaration(self) -> Declaration:
        if not self._variables:
            raise InputError("there is nothing to sample; declare variables with integers() or reals()")
        factors = (Factor(self._linear(f"factor {i}", f), g) for i, (f, g) in enumerate(self._factors, 1))
        return Declaration(
            tuple(self._variables),
            tuple(self._linear(name, each.form) for name, each in self._constraints if each.equality),
            tuple(self._linear(name, each.form) for name, each in self._constraints if not each.equality),
            tuple(factors),
            tuple(self._corrections),
        )

    def _statistic(self, name: str, statistic: Any) -> Linear | Callable[[Values], Any]:
        if name in [variable.name for variable in self._variables]:
            raise InputError(f"the statistic {name!r} has the name of a variable; give it another")
        return statistic if callable(statistic) else self._linear(name, statistic)

    def sample(
        self,
        *,
        chains: int = 4,
        draws: int = 1000,
        seed: Seed = None,
        statistics: Mapping[str, Form | Callable[[Values], Any]] | None = None,
        warmup: int | None = None,
        thin: int | None = None,
        jobs: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        until: Converged | None = None,
        start_seconds: float = 120.0,
        checkpoint: PathLike | None = None,
        temper: bool | None = None,
    ) -> Posterior:
        """Sample by the flip chain. The method is exact, and `Posterior.statistics` has the draws by name.

        `statistics` are more quantities to record and judge: forms, or functions like a correction. `thin`
        counts feasible visits. The other arguments are those of `polyabm.sample`.
        """
        plan, start_seconds = (
            Plan(chains, draws, warmup, thin, until, temper),
            positive_number("start_seconds", start_seconds),
        )
        runner = Runner(plan, seed, checkpoint, jobs, executor, progress)
        needed = _BYTES_PER_VALUE * plan.chains * plan.draws * self._size
        check_limit("memory_bytes", needed, "the draws", "ask for fewer, and thin")
        recorded = {name: self._statistic(name, each) for name, each in (statistics or {}).items()}
        noted = int(seed) if isinstance(seed, int | np.integer) else None
        return runner.run(Flipper(System(self._declaration()), plan, recorded, start_seconds, noted))

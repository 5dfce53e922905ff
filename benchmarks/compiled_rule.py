"""The cost of compiling a rule, of evaluating it, and of new weights."""

from collections.abc import Callable
from dataclasses import dataclass
from time import process_time
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from abm_models import SIS, Agents, Fixed, Model, PredatorPrey, Sensor, competing
from abm_models.language.compiled.rule import compiled_rule
from abm_models.language.compiled.sensing import sensing_of
from abm_models.language.structure import action_probabilities


@dataclass(frozen=True)
class Plot(Model):
    """Plants that infect each other with the weights `kernel(power)`."""

    size: int
    kernel: Callable[[Any], Any]
    alpha: float = 0.015
    power: float = 2.0

    def states(self) -> dict[str, Any]:
        return {"plant": self.size, "status": ["S", "I"]}

    def actions(self, agents: Agents) -> dict[str, Any]:
        return {"stay": agents, "infection": agents.replace(status="I")}

    def sensors(self, agents: Agents) -> dict[str, Sensor]:
        return {"pressure": Sensor.weighted(agents.status == "I", self.kernel(self.power), over="plant")}

    def rule(self, agents: Agents, sensed: Any) -> dict[str, Any]:
        return competing(infection=np.where(agents.status == "S", self.alpha * sensed.pressure, 0))

    def start(self, agents: Agents) -> Fixed:
        return Fixed(agents.status == "S")


class Untraced(Plot):
    def rule(self, agents: Agents, sensed: Any) -> dict[str, Any]:
        return competing(infection=special.gammainc(2, self.alpha * sensed.pressure))


def seconds(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> float:
    began = process_time()
    for _ in range(repeats):
        function(*arguments)
    return (process_time() - began) / repeats


def time_rule(model: Model, names: list[str]) -> None:
    compiling, rule = seconds(compiled_rule, model, names, 10), compiled_rule(model, names, 10)
    rng, n = np.random.default_rng(0), 2000 if rule.reason else 100_000
    states = np.sort(rng.integers(len(rule.constants), size=n))
    sensed = rng.random((n, 1)) if any(rule.structure.real) else rng.integers(2, size=(n, 1)).astype(float)
    logs = seconds(rule.probabilities, rule.values(model), states, sensed, 0, True) / len(
        rule.structure.actions
    )
    numpy = seconds(action_probabilities, model, rule.structure, states, sensed)
    print(
        f"{type(model).__name__}: compiled in {1e3 * compiling:.0f} ms; "
        f"one log-probability in {1e9 * logs / n:.1f} ns (all by NumPy: {1e9 * numpy / n:.0f} ns); "
        f"new values in {1e3 * seconds(rule.at, model, repeats=20):.3f} ms"
    )


def time_weights(name: str, model: Model) -> None:
    laying, sensing = seconds(sensing_of, model, ["power"], 10), sensing_of(model, ["power"], 10)
    print(
        f"{name}: {len(sensing.by_form.targets):,} entries laid out in {1e3 * laying:.0f} ms; "
        f"{len(sensing.weights(model)):,} new weights in "
        f"{1e6 * seconds(sensing.weights, model, repeats=20):.0f} µs"
    )


def main() -> None:
    xy = np.indices((26, 20)).reshape(2, -1).T * [1, 0.5]
    distance = np.hypot(*(xy[:, None] - xy).T) + np.diag(np.full(len(xy), np.inf))
    tree = KDTree(np.indices((100, 100)).reshape(2, -1).T)
    near = sparse.csr_array(tree.sparse_distance_matrix(tree, 3))
    near.eliminate_zeros()
    pairs, dense = near.nonzero(), Plot(len(xy), lambda power: distance**-power)
    compiled_rule(PredatorPrey(2), [], 1), sensing_of(dense, ["power"], 1)  # load the kernels
    time_rule(dense, ["alpha"])
    time_rule(PredatorPrey(), ["prey_death"])
    time_rule(SIS(np.ones((100, 1)), [0.0], [0.0], [0.0]), ["beta_infection[0]"])
    time_rule(Untraced(len(xy), dense.kernel), ["alpha"])
    time_weights("520 plants, dense", dense)
    time_weights("10,000 plants, listed", Plot(10_000, lambda power: (near.data**-power, pairs)))
    time_weights("10,000 plants, by SciPy", Plot(10_000, lambda power: near.power(-power)))


if __name__ == "__main__":
    main()

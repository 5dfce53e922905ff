"""The one judgement of convergence, behind the summary, the report and sampling until converged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from abm_models.runtime.convergence.estimators import MIN_DRAWS, measure, split
from abm_models.runtime.convergence.stillness import (
    FEW_DEPARTURES,
    N_PROBES,
    departures,
    disputed_cells,
    occupied_shares,
    probe_map,
    stuck_chains,
)
from abm_models.support.errors import InputError, listing

MIXED, RARE, FIXED, STILL = "mixed", "rarely varied", "fixed", "never varied"
STUCK, UNMIXED, FEW, INVALID = "stuck", "not mixed", "too few draws", "invalid"
FAILURES = (INVALID, STUCK, UNMIXED, FEW)  # worst first
PROBE = "final_map_probe"
_FAR_SHORT = 50  # beyond this shortfall, the guess is not worth quoting


@dataclass(frozen=True)
class Targets:
    """What every quantity must reach: an R-hat below `r_hat`, and bulk and tail ESS of at least `ess`."""

    r_hat: float = 1.01
    ess: float = 400

    def __post_init__(self) -> None:
        for name, value, floor in (("R-hat", self.r_hat, 1), ("effective sample size", self.ess, 0)):
            if not isinstance(value, Real) or not floor < float(value) < math.inf:
                raise InputError(f"the target {name} must be a number above {floor}, not {value!r}")


@dataclass(frozen=True)
class Quantities:
    """Named scalar quantities to judge."""

    names: Sequence[str]
    draws: np.ndarray  # (chain, draw, quantity)
    fixed: np.ndarray | bool = False  # whether the model and observations provably fix each
    continuous: bool = False  # whether, unless fixed, they must change from draw to draw


@dataclass(frozen=True)
class FinalMap:
    """The draws of the last time's occupancy."""

    draws: np.ndarray  # (chain, draw, states)
    fixed: np.ndarray | bool = False
    name_of: Callable[[int], str] = str


@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """Whether a run has converged, and why not. Printing it gives the reasons in words.

    `problems` spoil the verdict, and `notes` qualify it. `table` has a row for each quantity, and `cells` one
    for each cell of the final map that the chains dispute, with the share of each chain's draws that occupy
    it. `shortfall` is a rough guess at how many times as many draws would meet the targets: 1 if they are
    met, and infinite where the draws give no basis for a guess.
    """

    converged: bool
    headline: str
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    table: pd.DataFrame
    cells: pd.DataFrame
    shortfall: float

    def __bool__(self) -> bool:
        return self.converged

    def __repr__(self) -> str:
        return "\n".join([self.headline, *(f"- {line}" for line in self.problems + self.notes)])


def growth(verdict: Verdict) -> float:
    """The factor by which a run that samples until it converges should lengthen before it looks again."""
    return min(max(1.2 * verdict.shortfall, 1.3), 2.0)


def _status(
    chains: np.ndarray, row: dict[str, float], fixed: bool, continuous: bool, targets: Targets
) -> str:
    if math.isnan(row["mean"]) or (fixed and row["sd"] > 0):
        return INVALID
    if fixed:
        return FIXED
    if chains.shape[1] < MIN_DRAWS:
        return FEW
    if row["sd"] == 0:
        return STUCK if continuous else STILL
    if stuck_chains(chains):
        return STUCK
    if math.isnan(row["r_hat"]):  # it varied only in a middle draw, which splitting leaves out
        return STUCK if continuous else RARE
    if row["r_hat"] >= targets.r_hat:
        return UNMIXED
    if min(row["ess_bulk"], row["ess_tail"]) < targets.ess:
        return FEW
    mostly_one_value = (chains == row["median"]).mean() > 0.9
    if mostly_one_value and continuous:
        return STUCK
    return RARE if mostly_one_value and departures(split(chains), row["median"]) < FEW_DEPARTURES else MIXED


def _tabulate(group: Quantities, targets: Targets) -> pd.DataFrame:
    table = pd.DataFrame(measure(group.draws), index=pd.Index(list(group.names), name="quantity", dtype=str))
    fixed = np.broadcast_to(group.fixed, len(table))
    table["status"] = [
        _status(np.ascontiguousarray(group.draws[..., index]), row, fixed[index], group.continuous, targets)
        for index, row in enumerate(table.to_dict("records"))
    ]
    table.loc[table["status"] == FIXED, ["mcse_mean", "mcse_sd"]] = 0.0
    return table


def _listed(names: Sequence[str], noun: str = "quantity", nouns: str = "quantities") -> str:
    return f"{len(names):,} {noun if len(names) == 1 else nouns} ({listing(names, 3)})"


def _table_problems(table: pd.DataFrame, targets: Targets) -> list[str]:
    rows = {status: table[table["status"] == status] for status in FAILURES}
    problems = []
    if len(rows[INVALID]):
        problems.append(
            f"The draws of {_listed(rows[INVALID].index)} are not finite, or vary where they should be fixed."
        )
    if len(rows[STUCK]):
        problems.append(f"A chain is stuck on one value of {_listed(rows[STUCK].index)}.")
    if len(rows[UNMIXED]):
        r_hat = rows[UNMIXED]["r_hat"].sort_values(ascending=False)
        problems.append(
            f"The chains disagree on {_listed(r_hat.index)}: R-hat reaches {r_hat.iloc[0]:.3f}, "
            f"and should be below {targets.r_hat:g}."
        )
    ess = rows[FEW][["ess_bulk", "ess_tail"]].min(axis=1).dropna().sort_values()
    if len(ess):
        problems.append(
            f"There are too few effective draws of {_listed(ess.index)}: "
            f"as few as {math.floor(ess.iloc[0])}, where {targets.ess:g} are wanted."
        )
    return problems


def _table_notes(table: pd.DataFrame) -> list[str]:
    names = {status: table.index[table["status"] == status] for status in (STILL, RARE, FIXED)}
    endings = {
        STILL: "never varied, in any chain, and {} not known to be fixed. Other values are impossible, rare, "
        "or out of the chains' reach: the draws cannot tell which.",
        RARE: "rarely varied, so the probabilities of the unusual values are known only roughly.",
        FIXED: "{} fixed by the model and the observations.",
    }
    return [
        f"{_listed(found)} {endings[status].format('is' if len(found) == 1 else 'are')}"
        for status, found in names.items()
        if len(found)
    ]


def _shortfall(table: pd.DataFrame, targets: Targets) -> float:
    """ESS grows, and R-hat² − 1 shrinks, in proportion to the number of draws."""
    by_ess = targets.ess / table[["ess_bulk", "ess_tail"]].min(axis=1).min()
    by_r_hat = (table["r_hat"].max() ** 2 - 1) / (targets.r_hat**2 - 1)
    return math.inf if math.isnan(by_ess) else float(max(by_ess, by_r_hat, 1.0))


def _headline(table: pd.DataFrame, converged: bool, shortfall: float) -> str:
    if not converged:
        advice = ""
        if 1 < shortfall < _FAR_SHORT:
            advice = f" Try at least {math.ceil(1.5 * shortfall)} times as many draws."
        elif _FAR_SHORT <= shortfall < math.inf:
            advice = " The run is far too short, or the chains cannot reach one another."
        return "Not converged: do not rely on these estimates." + advice
    if (table["status"] == FIXED).all():
        return "Converged: the model and the observations fix every quantity."
    return (
        f"Converged: R-hat is at most {table['r_hat'].max():.4f}, with at least "
        f"{math.floor(table[['ess_bulk', 'ess_tail']].min(axis=None)):,} effective draws "
        "of every quantity that varied."
    )


def _dispute(final_map: FinalMap | None) -> pd.DataFrame:
    if final_map is None:
        return pd.DataFrame()
    shares = occupied_shares(final_map.draws)
    cells = disputed_cells(shares)
    return pd.DataFrame(
        shares[:, cells].T,
        index=pd.Index([final_map.name_of(int(cell)) for cell in cells], name="cell"),
        columns=[f"chain {chain}" for chain in range(len(shares))],
    )


def probes(final_map: FinalMap) -> Quantities:
    """The quantities that stand for the final map as a whole."""
    names = [f"{PROBE}[{index}]" for index in range(N_PROBES)]
    return Quantities(names, probe_map(final_map.draws), bool(np.all(final_map.fixed)))


def judge(
    groups: Sequence[Quantities],
    final_map: FinalMap | None = None,
    targets: Targets | None = None,
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Verdict:
    """Judge a run. Any of the sampler's own `warnings` spoils the verdict; its `notes` are passed on."""
    targets = targets or Targets()
    groups = [*groups, *([probes(final_map)] if final_map else [])]
    table = pd.concat([_tabulate(group, targets) for group in groups if len(group.names)])
    n_chains, n_draws = groups[0].draws.shape[:2]
    problems = [*warnings, *_table_problems(table, targets)]
    shortfall = _shortfall(table, targets)
    cells = _dispute(final_map)
    if len(cells):
        problems.append(
            f"In the final map, {_listed(cells.index, 'cell', 'cells')} stayed occupied in one chain "
            "and empty in another."
        )
    if not (table["status"] == FIXED).all():
        if n_draws < MIN_DRAWS:
            problems.append(f"Nothing can be judged from fewer than {MIN_DRAWS} draws in each chain.")
        elif table["status"].isin([FIXED, STILL, RARE]).all():
            shortfall = math.inf
            problems.append(
                "No quantity varied enough to show that the chains can move: either the posterior is "
                "almost a single point, or they are stuck."
            )
        if n_chains < 2:
            problems.append("One chain cannot show convergence: run several, from different starts.")
    converged = not problems
    shortfall = 1.0 if converged else shortfall
    headline = _headline(table, converged, shortfall)
    return Verdict(
        converged, headline, tuple(problems), (*notes, *_table_notes(table)), table, cells, shortfall
    )

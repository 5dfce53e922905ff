"""The detectors' likelihood, kept up to date by kernels as agents come and go.

A slot is one beam at one moment, with the reports that were made there. A trial `hear`s some changes, is
`weigh`ed, and is then `settle`d.

A running sum says nothing once all but a billionth of it has been taken away. If a report then needs what is
left, `weigh` gives an upper bound and marks the trial as `doubted`. Whoever would accept it on that bound
must first count again, `afresh`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel
from abm_models.support.records import record_type

BINOMIAL, POISSON, ONE_TEST, POISSON_MEAN, NEGATIVE_BINOMIAL, PRESENCE, NORMAL, LOGNORMAL = range(8)
FAMILIES = {
    "binomial": BINOMIAL,
    "poisson": POISSON_MEAN,
    "negative_binomial": NEGATIVE_BINOMIAL,
    "presence": PRESENCE,
    "normal": NORMAL,
    "lognormal": LOGNORMAL,
}
# It is added to every true quantity. A report that no agent can have caused then costs 460 in log-likelihood,
# which no chain pays once it has left it, but which a tempered one may.
FAINT = 1e-200
_TRUSTED = 1e-9
SLOT = record_type(f8="heard trial level trial_level peak", i4="first touched")
REPORT = record_type(f8="seen weight", i4="family detection spread background")
TRIAL = record_type(i8="n_touched afresh doubted work")


@dataclass(frozen=True, eq=False)
class Ears(Bundle):
    """One chain's detectors. With no `reports`, there are none."""

    n_beams: int
    moment_at: Any  # for each time; -1 if nothing listens then
    slot_of: Any  # (moments × beams); -1 likewise
    beam_starts: Any  # for each state, a range in the next two
    beam_of: Any
    beam_weights: Any
    slots: Any  # ranges in `reports`
    reports: Any
    arguments: Any  # the values to which the reports' detection, spread and background point
    touched: Any
    hearing: Any  # one record, for the trial


def deaf() -> dict[str, Any]:
    """The fields of `Ears` where there are no detectors."""
    whole = dict.fromkeys(("moment_at", "slot_of", "beam_starts", "beam_of", "touched"), np.int32)
    kinds = whole | {"beam_weights": float, "arguments": float, "slots": SLOT, "reports": REPORT}
    return {"n_beams": 0, "hearing": np.zeros(1, TRIAL)} | {n: np.zeros(0, kind) for n, kind in kinds.items()}


@kernel(inner=True, inline=True)
def log_report(family: int, y: float, n: float, detection: float, spread: float, background: float) -> float:
    """A report's log-likelihood, less the terms that `log_spread` has and those that are constant."""
    mean = detection * n + background
    if family == PRESENCE:
        blank = (n * math.log1p(-detection) if n else 0.0) + math.log1p(-background)
        return math.log(-math.expm1(blank)) if y else blank
    if family == NEGATIVE_BINOMIAL:
        return (y * math.log(mean / (mean + spread)) if y else 0.0) - spread * math.log1p(mean / spread)
    if family in (NORMAL, LOGNORMAL):
        return -(((y - mean if family == NORMAL else math.log(mean / y)) / spread) ** 2) / 2
    return (y * math.log(mean) if y else 0.0) - mean


@kernel(inner=True, inline=True)
def log_spread(family: int, y: float, spread: float) -> float:
    """The terms of a report's log-likelihood that have the dispersion or sd, but not the true count."""
    if family == NEGATIVE_BINOMIAL:
        return math.lgamma(y + spread) - math.lgamma(spread)
    return -math.log(spread) if family in (NORMAL, LOGNORMAL) else 0.0


@kernel(inner=True)
def spreads(e: Ears) -> float:
    """The part of the log-likelihood that `weigh` leaves out, since no agent changes it."""
    total = 0.0
    for index in range(len(e.reports)):
        report = e.reports[index]
        total += report.weight * log_spread(report.family, report.seen, e.arguments[report.spread])
    return total


@kernel(inner=True, inline=True)
def _touch(e: Ears, index: int) -> None:
    slot, trial = e.slots[index], e.hearing[0]
    if not slot.touched:
        slot.touched, slot.trial, slot.trial_level = 1, slot.heard, slot.level
        e.touched[trial.n_touched] = index
        trial.n_touched += 1


@kernel(inner=True)
def touch_all(e: Ears) -> float:
    """Have every slot weighed again, as new arguments need. Returns all that is heard in the trial."""
    total = 0.0
    for index in range(len(e.slots) - 1):
        _touch(e, index)
        total += e.slots[index].trial
    return total


@kernel(inner=True)
def afresh(e: Ears) -> None:
    """Go on with the trial from silence. Every agent must then be heard."""
    touch_all(e)
    for index in range(len(e.slots) - 1):
        e.slots[index].trial = 0.0
    e.hearing[0].afresh, e.hearing[0].doubted = 1, 0


@kernel(inner=True)
def hear(e: Ears, time: int, state: int, change: int) -> None:
    """Add some agents to the trial, or take them away."""
    if e.moment_at[time] < 0:
        return
    first, running = e.moment_at[time] * e.n_beams, not e.hearing[0].afresh
    for i in range(e.beam_starts[state], e.beam_starts[state + 1]):
        index = e.slot_of[first + e.beam_of[i]]
        if index >= 0:
            _touch(e, index)
            slot = e.slots[index]
            slot.trial += change * e.beam_weights[i]
            slot.peak = slot.trial if slot.trial > slot.peak and running else slot.peak
    e.hearing[0].work += (e.beam_starts[state + 1] - e.beam_starts[state]) // 8


@kernel(inner=True)
def weigh(e: Ears) -> float:
    """The rise in the log-likelihood. It is NaN if a weight or an argument is invalid."""
    trial, rise = e.hearing[0], 0.0
    for place in range(trial.n_touched):
        slot, level = e.slots[e.touched[place]], 0.0
        lost = not trial.afresh and slot.trial < _TRUSTED * slot.peak
        for index in range(slot.first, e.slots[e.touched[place] + 1].first):
            report, n = e.reports[index], 0.0 if slot.trial < 0 else slot.trial
            background = e.arguments[report.background]
            if lost and report.seen > 0 and background == 0 and report.family != NORMAL:
                trial.doubted, n = 1, _TRUSTED * slot.peak
            detection, spread = e.arguments[report.detection], e.arguments[report.spread]
            level += report.weight * log_report(
                report.family, report.seen, n + FAINT, detection, spread, background
            )
        slot.trial_level = level
        rise += level - slot.level
    trial.work += trial.n_touched // 2
    return rise


@kernel(inner=True)
def settle(e: Ears, keep: bool) -> None:
    """End the trial."""
    trial = e.hearing[0]
    for place in range(trial.n_touched):
        slot = e.slots[e.touched[place]]
        slot.touched = 0
        if keep:
            slot.heard, slot.level = max(slot.trial, 0.0), slot.trial_level
            slot.peak = slot.heard if trial.afresh else slot.peak
    trial.n_touched = trial.afresh = trial.doubted = 0

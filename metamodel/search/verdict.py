"""Whether a search reached a window that can be trusted and, if not, what to do about it."""

from collections.abc import Sequence

import numpy as np

from metamodel.inference.cautions import MATERIAL, Caution
from metamodel.inference.fitted import Fit
from metamodel.search import search
from metamodel.search.history import BY_FUNCTION, History
from metamodel.search.view import RESOLVED, View

_WEAK = 0.5  # the variance of an observation's log-likelihood when about two particles carry its weight

NO_PROXY = Caution(
    "no_proxy",
    "these intervals cover simulation noise only, so they are not confidence intervals for the parameters; "
    "return each observation's log-likelihood, or pass simulate= so that new data sets can be drawn",
)


def faults(history: History, view: View, replicate_failures: int) -> tuple[Caution, ...]:
    """The reasons why a run has not converged."""
    found = {}
    if any(each.pending for each in history.rounds) or search.next_round(history):
        found["unfinished"] = "the run stopped early; call calibrate again with the same file to finish it"
    if view.failed.any() and not view.pool:
        found["minus_infinity"] = (
            f"{view.failed.sum()} of the {view.inside.sum()} simulations in the window gave minus infinity "
            "and are left out, which biases the fit; use more particles or a better filter"
        )
    if replicate_failures:
        found["minus_infinity_in_replicates"] = (
            f"{replicate_failures} simulations with new data sets gave minus infinity and are left out of "
            "K1; use more particles or a better filter"
        )
    if view.resolution < RESOLVED:
        found["unresolved"] = (
            f"the weakest curvature is {view.resolution:.1f} standard errors, where {RESOLVED:g} are needed; "
            "raise n_particles or max_points, widen the ranges, or fix a parameter that the data cannot tell"
        )
    if pressed := _beyond_range(history, view):
        found["edge_of_range"] = (
            f"the log-likelihood still rises at the end of the range of {', '.join(pressed)}; widen the range"
        )
    elif view.resolution >= RESOLVED and not view.central:
        found["off_centre"] = "the search ended before its window was centred on the peak; raise max_points"
    elif view.resolution >= RESOLVED and not view.adequate:
        size = f", by about {view.bias[0].max():.2g} standard errors" if view.bias else ""
        found["inadequate"] = (
            f"the window is too wide for a quadratic, which biases the estimate{size}; raise n_particles or "
            "max_points so that it can shrink, or choose other scales"
        )
    cautions = tuple(Caution(*pair) for pair in found.items())
    if view.pool is None or view.surface is None:
        return cautions
    peak = view.window.centre + view.window.axes @ np.nan_to_num(view.surface.restore(view.surface.peak))
    likely = np.vstack([view.points[view.usable], np.clip(peak, *history.settings.space.box)])
    return view.pool.faults(likely) + tuple(map(for_runs, cautions))


def for_runs(caution: Caution) -> Caution:
    """A warning without its advice about particles."""
    return caution._replace(
        message=caution.message.replace("n_particles or ", "").replace(" or particles", "")
    )


def failed_runs(view: View) -> tuple[Caution, ...]:
    told = view.pool.failures() if view.pool else ""
    return (Caution("failed_runs", told),) if told else ()


def _beyond_range(history: History, view: View) -> list[str]:
    """The parameters whose fitted values are highest at, or past, an end of their range."""
    space, surface = history.settings.space, view.surface
    assert surface is not None
    (low, high), window = space.box, view.window
    reach = np.abs(window.axes).sum(axis=1)
    # A resolved peak says where it lies. Otherwise only a clear slope does, since a flat fit peaks anywhere.
    if view.resolution >= RESOLVED:
        peak = window.centre + window.axes @ surface.restore(surface.peak)
        below, above = peak <= low, peak >= high
    else:
        z, to_working = surface.standardise(np.zeros(len(low))), np.linalg.inv(window.axes).T / surface.scale
        slopes = to_working @ (surface.b + 2 * surface.c @ z)
        errors = np.sqrt(np.diag(to_working @ surface.slope_noise(z) @ to_working.T))
        below = (slopes < -4 * errors) & (window.centre - reach / 4 <= low)
        above = (slopes > 4 * errors) & (window.centre + reach / 4 >= high)
    return [name for name, pressed in zip(space.names, below | above, strict=True) if pressed]


def lopsided(view: View, names: Sequence[str]) -> tuple[Caution, ...]:
    """Warn where the quadratic is right at the peak, but not as far out as the intervals reach."""
    sides = [
        f"{name} ({'upper' if skew > 0 else 'lower'})"
        for name, skew in zip(names, view.skew, strict=True)
        if skew
    ]
    if not sides:
        return ()
    message = (
        f"the log-likelihood is lopsided, so intervals stop short on one side: {', '.join(sides)}; try other "
        "scales, or particle MCMC"
    )
    return (Caution("lopsided", message),)


def weak_filter(history: History, fit: Fit) -> tuple[Caution, ...]:
    """Warn where the filter is down to a particle or two at a typical observation.

    The gap below the log-likelihood then depends on how far the best particle falls from the data, and so on
    the parameters. That can sharpen and move the fit while the noise stays even, so no other check sees it.
    """
    n_observations = fit.log_likelihoods.shape[1]
    variance = fit.variance / n_observations
    if history.settings.simulator == BY_FUNCTION or n_observations == 1 or variance < _WEAK:
        return ()
    message = (
        f"the filter's log-likelihood has a variance of {variance:.2g} for each observation, so few of its "
        "particles fit the data, and proxy intervals may be biased or too narrow; use more particles, and "
        "see whether the intervals change"
    )
    return (Caution("weak_filter", message),)


def in_context(caution: Caution, view: View) -> Caution:
    """A warning of the fit, reworded where the search knows more."""
    if caution.code != "cubic_test" or not view.adequate:
        return for_runs(caution) if view.pool else caution
    assert view.surface is not None
    message = (
        f"the cubic test fails (p = {view.surface.cubic_p_value:.2g}), as it will with little noise; the "
        f"bias is under {MATERIAL:g} standard errors of the proxy, but the MESLE's intervals are too narrow"
    )
    return Caution(caution.code, message)

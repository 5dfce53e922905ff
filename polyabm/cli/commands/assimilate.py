"""Take new observations into a saved stream, a window at a time, and write its latest posterior.

The first call begins the stream and fixes its settings. Later calls may give a table of new rows only, or the
same table with rows added. The stream is saved after each window, so the same command carries on after Ctrl-C
or a crash. If the observations are refused, it is left as it was before the call.

The stream runs on to the last time observed, or to --steps, which leaves any later rows for another call. The
model file's `steps` plays no part.
"""

import argparse
from pathlib import Path
from typing import Any

import polyabm
from abm_models import Model
from abm_models.support.errors import InputError
from abm_models.support.files import atomic_path
from polyabm.assimilation.state import SCHEMES
from polyabm.assimilation.window import known_at
from polyabm.cli import options, results

_SETTINGS = ("scheme", "window", "lag", "start_seconds", "cap_scale", *options.DRAWS)
_WHOLE_PAST = "all"


def _lag(text: str) -> int | str:
    return text if text == _WHOLE_PAST else options.natural(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    add = parser.add_argument
    add("--state", metavar="FILE.npz", required=True, help="the stream: resumed if it exists, and updated")
    add("--out", metavar="FILE.nc", help="where to save the latest posterior")
    add("--report", metavar="FILE.html", help="also write its report")
    options.add_workers(parser)
    group = parser.add_argument_group("the settings of a new stream")
    add = group.add_argument
    add("--scheme", choices=SCHEMES, help="default: poisson")
    add("--window", type=options.positive, metavar="STEPS", help="new steps in a window (default: 8)")
    add("--lag", type=_lag, metavar="STEPS", help="earlier steps that it revises, or 'all' (default: 8)")
    options.add_draws(group, "sweeps")
    options.add_particles(group, "in each chain (default: 250)")
    options.add_sampler_limits(group)


def _open(arguments: argparse.Namespace, path: Path, model: Model, **shared: Any) -> polyabm.Assimilation:
    given = options.given(arguments, *_SETTINGS)
    given = {name: None if value == _WHOLE_PAST else value for name, value in given.items()}
    if arguments.n_particles is not None:
        given["particles"] = arguments.n_particles
    if not path.exists():
        return polyabm.Assimilation(model, **given, **shared)
    stream = polyabm.Assimilation.load(path, model, **shared)
    for name, value in given.items():
        if value != (saved := stream.settings[name]):
            raise InputError(
                f"{path} was begun with {name} = {saved}; leave out --{name.replace('_', '-')}, or choose "
                "another --state to start a new stream"
            )
    return stream


def _update(stream: polyabm.Assimilation, new: Any, until: int | None, path: Path) -> None:
    before = path.read_bytes() if path.exists() else None
    try:
        stream.update(new, until, after_window=lambda later: later.save(path))
    except KeyboardInterrupt:
        kept = f"; the finished windows are in {path}, so run the same command again" if path.exists() else ""
        raise KeyboardInterrupt(f"interrupted{kept}") from None
    except InputError:
        if before is None:
            path.unlink(missing_ok=True)
        elif path.read_bytes() != before:
            with atomic_path(path) as temporary:
                temporary.write_bytes(before)
        raise


def run(arguments: argparse.Namespace) -> None:
    state = results.output(arguments, arguments.state)
    out, report = results.outputs(arguments, "out", "report")
    file, until = options.read_model(arguments), arguments.steps
    model = file.agent_model("assimilate", "use filter")
    observations = options.read_table_of(arguments, file)
    if until is None and not state.exists():
        options.refuse_years(arguments, observations)
    with options.workers(arguments) as where:
        stream = _open(arguments, state, model, priors=file.priors or None, **where)
        new = [item for item in stream.unseen(observations) if until is None or known_at(item) <= until]
        written: list[Any] = []
        if len(new) or stream.time is None or until not in (None, stream.time):
            _update(stream, new, until, state)
            written.append(state)
    results.say(
        arguments, f"{'The' if written else 'Nothing is new. The'} stream is at time {stream.time}.\n"
    )
    written += [out and stream.posterior.save(out), report and stream.posterior.report(report)]
    results.tell(arguments, stream.posterior, written)

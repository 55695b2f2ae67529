"""Runs the stages in turn, sharing out the budgets and keeping the checkpoint."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxepi.abc_smc import checkpoint as checkpoints, moves
from jaxepi.abc_smc.options import Options
from jaxepi.abc_smc.particles import Particles
from jaxepi.abc_smc.posterior import Posterior, StageRecord, trace_back
from jaxepi.abc_smc.prior import Prior
from jaxepi.abc_smc.rounds import StageRun
from jaxepi.abc_smc.stage import BatchFunction, Distance, Stage, mean_squared, repeat
from jaxepi.batch import workers
from jaxepi.errors import CollapseWarning, InputError, unknown_name

_COLLAPSED_SHARE = 0.05
_ROUNDING = 1e-10  # The most by which another processor changes a distance, relatively.


def fit(
    simulate: Callable[..., Any],
    priors: Mapping[str, Any],
    observed: Any,
    *,
    distance: Distance | Mapping[str, Distance] = mean_squared,
    batch: int = 1024,
    **options: Any,
) -> Posterior:
    """The posterior of `simulate(key, params) -> data` given `observed`, an array or a dict of streams.

    `priors` maps each name to a frozen SciPy distribution. The other keywords are those of `fit_stages`.
    """
    return fit_stages([Stage.of(simulate, priors, observed, distance=distance, batch=batch)], **options)


def fit_stages(
    stages: Sequence[Stage],
    *,
    state: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Any,
) -> Posterior:
    """Fits a long series stretch by stretch, from `state`. The other keywords are the fields of `Options`.

    Each proposal starts from the state of a particle of the stage before, drawn by weight. `checkpoint` is a
    folder that keeps every finished round, and from which the same call resumes.
    """
    settings = _checked(stages, options)
    deadline = monotonic() + (math.inf if settings.max_seconds is None else settings.max_seconds)
    say = partial(print, file=sys.stderr, flush=True) if progress else lambda _: None
    path = source = None
    if checkpoint is not None:
        path = checkpoints.path_for(checkpoint, stages, state, settings)
        source = path if path.exists() else checkpoints.path_in_1_0(checkpoint, stages, state, settings)
    records = (
        [] if source is None else _reopened(checkpoints.load(source), len(stages), settings, ["max_seconds"])
    )
    unproven = len(records) if source != path else 0  # Stages that must still show whose they are.
    kin = None if path is None else checkpoints.kin_of(stages, state, settings)
    if path is not None and not records and (shorter := checkpoints.shorter_run(path.parent, kin)):
        source, raised = shorter
        records = _reopened(checkpoints.load(source), len(stages), settings, ["max_seconds", *raised])
    if records:
        say(f"Resuming from {source}, after stage {len(records)}, round {len(records[-1].rounds)}")

    def keep(record: StageRecord) -> None:
        if path is not None:
            checkpoints.save(path, records, kin)
        say(
            f"Stage {record.rounds[-1].stage} stopped by {record.stopped}"
            if record.stopped
            else record.rounds[-1]
        )

    states, weights = repeat(state, 1), np.ones(1)
    with workers(scheduler, deadline) as pool:
        for index, stage in enumerate(stages):
            left, now, prior = len(stages) - index, monotonic(), Prior(stage.priors)
            spent = sum(record.simulations for record in records[:index])
            share = (
                math.inf if settings.max_simulations is None else (settings.max_simulations - spent) // left
            )
            run = StageRun(
                stage, index + 1, prior, states, weights, settings, pool, share, now + (deadline - now) / left
            )
            if index < min(unproven, len(records)) and not _repeats(run, records[index].particles):
                say(f"Stage {index + 1} of that checkpoint is of other data, so it starts afresh")
                del records[index:]
            if index == len(records):
                records.append(run.first_round())
                keep(records[index])
            record = records[index]
            next_round = moves.next_round if settings._uses_moves(prior.size) else StageRun.next_round
            while not record.stopped:
                record.stopped = run.reason_to_stop(record)
                if not record.stopped:
                    next_round(run, record)
                keep(record)
            if left > 1:
                states, weights = _advanced(run, record.particles), record.particles.weights
    posterior = trace_back(stages, records)
    if posterior.ess < _COLLAPSED_SHARE * settings.particles:
        message = (
            f"The sample has collapsed: its {settings.particles:,} particles are worth {posterior.ess:.1f}, "
            f"so its intervals are too narrow. The data may lie far outside the priors: widen them, or use "
            f"method='moves'."
        )
        warnings.warn(message, CollapseWarning, stacklevel=2)
    return posterior


def _checked(stages: Sequence[Stage], options: dict[str, Any]) -> Options:
    known = [option.name for option in fields(Options)]
    if strangers := options.keys() - known:
        raise unknown_name("option", min(strangers), known)
    settings = Options(**options)
    if not stages:
        raise InputError("Give at least one stage.")
    if any(stage.advance is None for stage in stages[:-1]):
        raise InputError(
            "Every stage but the last must hand on a state: make it with Stage.of(..., state=...)."
        )
    streams = {stream for stage in stages for stream in stage.streams}
    if isinstance(settings.tolerance, Mapping) and (strangers := settings.tolerance.keys() - streams):
        raise unknown_name("stream in tolerance", min(strangers), sorted(streams))
    least = settings._first_round * len(stages)
    if settings.max_simulations is not None and settings.max_simulations < least:
        raise InputError(
            f"max_simulations is {settings.max_simulations:,}, but the draws from the priors alone take "
            f"{least:,}. Raise it, or lower particles or prior_draws."
        )
    if settings.particles <= (size := max(Prior(stage.priors).size for stage in stages)):
        raise InputError(f"{settings.particles} particles cannot span {size} parameters. Raise particles.")
    return settings


def _reopened(
    records: list[StageRecord], stages: int, options: Options, raised: list[str]
) -> list[StageRecord]:
    """A run goes on from the first stage that was cut short by a limit that is now `raised`, as time always
    is.
    """
    is_whole = len(records) == stages and records[-1].stopped
    late = [
        index
        for index, record in enumerate(records)
        if record.stopped in raised and (is_whole or record.stopped != "max_seconds")
    ]
    if not late:
        return records
    particles, rounds = records[late[0]].particles, records[late[0]].rounds
    if rounds[0].simulations < options._first_round:
        return records[: late[0]]
    totals = sum(done.simulations for done in rounds), sum(done.non_finite for done in rounds)
    return [*records[: late[0]], StageRecord(particles, rounds, *totals)]


def _advanced(run: StageRun, particles: Particles) -> Any:
    """The states that the particles leave. Seeds repeat them, so a checkpoint need not hold them."""
    assert run.stage.advance is not None
    return _for_each(run, run.stage.advance, particles)


def _repeats(run: StageRun, particles: Particles) -> bool:
    """Whether every particle, simulated again from its seed, is at the distances that were stored."""
    distances = np.reshape(_for_each(run, run.stage.distances, particles), (len(particles.values), -1))
    return np.allclose(distances, particles.distances, rtol=_ROUNDING, atol=0)


def _for_each(run: StageRun, function: BatchFunction, particles: Particles) -> Any:
    starts = range(0, len(particles.values), run.stage.batch)
    parts = (particles.take(slice(start, start + run.stage.batch)) for start in starts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *run.map(function, parts))

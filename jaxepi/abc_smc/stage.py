"""What the sampler asks of a model: distances for a batch of parameters."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.abc_smc.prior import Prior
from jaxepi.compiler import Program, fingerprint_with_text
from jaxepi.errors import CollapseWarning, InputError, check_choice, unknown_name

BatchFunction = Callable[[np.ndarray, dict[str, np.ndarray], Any], Any]
Distance = Callable[[jax.Array, jax.Array], jax.Array]
_MOST_PROGRAMS = 64


def mean_squared(simulated: jax.Array, observed: jax.Array) -> jax.Array:
    """The mean squared difference, over the entries of `observed` that are not NaN."""
    seen = ~jnp.isnan(observed)
    return jnp.sum(jnp.where(seen, simulated - observed, 0) ** 2) / jnp.sum(seen)


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One stretch of a series, with the parameters that are fitted on it.

    Both functions take seeds (uint32 [n, 2]), parameters ({name: [n, ...]}) and the state that the last stage
    left (a pytree of [n, ...]), for n up to `batch`. `distances` gives [n, stream]; `advance` gives the state
    from which the next stage starts. `identity` must change whenever the model or the data do.
    """

    priors: Mapping[str, Any]
    distances: BatchFunction
    identity: str
    advance: BatchFunction | None = None
    streams: tuple[str, ...] = ("data",)
    batch: int = 1024
    _identity_in_1_0: str | None = field(default=None, repr=False)  # Finds that release's checkpoints.

    @staticmethod
    def of(
        simulate: Callable[..., Any],
        priors: Mapping[str, Any],
        observed: Any,
        *,
        distance: Distance | Mapping[str, Distance] = mean_squared,
        state: Any = None,
        batch: int = 1024,
    ) -> "Stage":
        """A stage from `simulate(key, params) -> data`, where data is an array or a dict of streams.

        Given an example of a `state`, the form is `simulate(key, params, state) -> (data, next_state)`.
        """
        if not isinstance(batch, int) or batch < 1:
            raise InputError(f"batch must be a whole number of at least 1, not {batch!r}.")
        streams = {
            name: np.ma.array(values, float, copy=True).filled(np.nan)
            for name, values in _as_streams(observed).items()
        }
        if empty := [name for name, values in streams.items() if np.isnan(values).all()]:
            raise InputError(f"The observed stream '{empty[0]}' holds no values.")
        measures = dict(distance) if isinstance(distance, Mapping) else dict.fromkeys(streams, distance)
        if strangers := measures.keys() - streams.keys():
            raise unknown_name("observed stream", min(strangers), streams)

        def one_run(seed: jax.Array, params: dict[str, jax.Array], start: Any) -> tuple[jax.Array, Any]:
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
            data, end = (simulate(key, params), None) if state is None else simulate(key, params, start)
            return jnp.stack([_measure(name, _as_streams(data), streams, measures) for name in streams]), end

        prior, function = Prior(priors), jax.vmap(one_run)
        example = (np.zeros((batch, 2), np.uint32), prior.named(np.zeros((batch, prior.size))))
        try:
            traced = jax.jit(function).trace(*example, repeat(state, batch))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "The simulator gives its parameters to NumPy or branches on them. Write it with jax.numpy "
                "and jax.random, or wrap it in a Stage of your own."
            ) from error
        if not _reads_first_argument(traced.jaxpr.jaxpr):
            message = (
                "The simulator ignores its key, so it has no chance in it and the posterior will shrink to a "
                "point. Draw with jax.random: NumPy's random numbers are drawn only once."
            )
            warnings.warn(message, CollapseWarning, stacklevel=3)
        lowered = traced.lower()
        identity = fingerprint_with_text(traced.jaxpr, lowered)
        runs = _Runs(function, identity, batch)
        return Stage(
            priors=priors,
            distances=runs.distances,
            advance=None if state is None else runs.advance,
            identity=identity,
            streams=tuple(streams),
            batch=batch,
            _identity_in_1_0=hashlib.sha256(f"{lowered.as_text()}{lowered.out_tree}".encode()).hexdigest(),
        )


def _reads_first_argument(jaxpr: Any) -> bool:
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return any(id(variable) in reached for variable in jaxpr.outvars)


def repeat(state: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), state)


def _as_streams(data: Any) -> Mapping[str, Any]:
    return data if isinstance(data, Mapping) else {"data": data}


def _measure(
    name: str, data: Mapping[str, Any], observed: dict[str, np.ndarray], measures: dict[str, Distance]
) -> jax.Array:
    check_choice("simulated stream", name, data)
    simulated, measure = jnp.asarray(data[name]), measures.get(name, mean_squared)
    if measure is mean_squared and simulated.shape != observed[name].shape:
        raise InputError(
            f"The simulator gives '{name}' the shape {simulated.shape}, "
            f"but the observed shape is {observed[name].shape}."
        )
    return jnp.reshape(measure(simulated, jnp.asarray(observed[name])), ())


_programs: dict[str, Program] = {}


@dataclass(frozen=True)
class _Runs:
    """A vectorised simulator. A cluster's worker gets a copy with every batch, but compiles it once."""

    function: Callable[..., Any] = field(repr=False)
    identity: str
    batch: int

    def distances(self, *arguments: Any) -> Any:
        return self._run(arguments, 0)

    def advance(self, *arguments: Any) -> Any:
        return self._run(arguments, 1)

    def _run(self, arguments: tuple[Any, ...], output: int) -> Any:
        if len(_programs) > _MOST_PROGRAMS:
            _programs.clear()
        program = _programs.setdefault(self.identity, Program(self.function))
        count = len(arguments[0])
        padded = jax.tree.map(lambda leaf: leaf[np.arange(self.batch) % count], arguments)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], program(*padded)[output])

"""Many runs of the simulator on the workers, summarised a few weeks at a time to bound the memory."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.analyses.regional.study import Study
from jaxepi.batch import Pool
from jaxepi.compiler import Program, by_device, in_lanes
from jaxepi.errors import InputError
from jaxepi.models.regional.simulator import Setting, simulate

MOST_STATE_BYTES = 4_000_000_000
_BLOCK_DAYS = 28

run_block = Program(partial(simulate, capacity=_BLOCK_DAYS))


class Stretch(NamedTuple):
    first_day: int
    end_day: int
    seeds: np.ndarray  # [run, 2]


def lane_count(setting: Setting) -> int:
    """How many runs go through the simulator side by side."""
    cells = len(setting.population) + (0 if setting.routes is None else len(setting.routes.home))
    wanted = by_device(cpu=1024, gpu=262_144)  # Cells.
    # Fewer than 32 lanes waste the vector units, unless one run fills them by itself.
    return 1 if cells > 8 * wanted else min(max(32, 2 ** round(np.log2(wanted / cells))), 16_384)


def check_memory(study: Study, runs: int, name: str) -> None:
    each = sum(leaf.nbytes for leaf in jax.tree.leaves(study.initial_state(study.setting, 1)))
    each += 4 * 12 * _BLOCK_DAYS * len(study.regions)
    if runs * each > MOST_STATE_BYTES:
        raise InputError(
            f"{runs:,} {name} of this model are past the limit of {MOST_STATE_BYTES / 1e9:.0f} GB. "
            f"Take at most {MOST_STATE_BYTES // each:,}, or fewer regions."
        )


def daily_counts(
    study: Study,
    drawn: Mapping[str, np.ndarray],
    stretches: Sequence[Stretch],
    names: Sequence[str],
    pool: Pool,
) -> Iterator[dict[str, np.ndarray]]:
    """Block after block of days, each as {quantity: [day, region, run]}."""
    runs, lanes = len(stretches[0].seeds), lane_count(study.setting)
    groups = [slice(start, min(start + lanes, runs)) for start in range(0, runs, lanes)]
    parameters = study.unknowns.parameters(drawn, runs)
    states = [
        study.unknowns.seeded(
            study.initial_state(study.setting, group.stop - group.start),
            {name: values[group] for name, values in drawn.items()},
        )
        for group in groups
    ]
    for first_day, end_day, seeds in stretches:
        for day in range(first_day, end_day, _BLOCK_DAYS):
            block = partial(_block, study.setting, day, min(_BLOCK_DAYS, end_day - day), names, lanes)
            work = (
                (_runs(parameters, g), state, seeds[g].T) for g, state in zip(groups, states, strict=True)
            )
            states, counts = map(list, zip(*pool.map(block, work), strict=True))
            yield jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *counts)


def _block(setting: Setting, day: int, days: int, names: Sequence[str], lanes: int, by_run: Any) -> Any:
    state, counts = in_lanes(lambda *lane: run_block(setting, *lane, day, days), lanes, *by_run)
    return state, {name: counts[name][:days] for name in names}


def _runs(tree: Any, chosen: slice | np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., chosen], tree)

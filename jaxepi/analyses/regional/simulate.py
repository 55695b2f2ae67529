"""`jaxepi.simulate`: runs of the stochastic regional model."""

from typing import Any

import numpy as np

from jaxepi.abc_smc.prior import Prior
from jaxepi.analyses.regional.runs import Stretch, check_memory, daily_counts
from jaxepi.analyses.regional.study import Study, read_study
from jaxepi.analyses.regional.summaries import Rows, regional_result, summarise
from jaxepi.analyses.shared.result import Result
from jaxepi.batch import workers
from jaxepi.entries import as_number, as_whole
from jaxepi.models.regional.simulator import People

MOST_RUNS = 1_000_000
_MOST_TRAJECTORY_ROWS = 2_000_000


def simulate(
    config: Any,
    *,
    runs: int = 100,
    data: Any = None,
    through: Any = None,
    place: Any = None,
    level: float = 0.95,
    seed: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Simulate the epidemic that `config` describes: a TOML file, a dict of the same form, or "example".

    The tables are `trajectories` (each run by day and region), `daily` (their summaries) and `places`.
    `data` is the folder of the configuration's tables; `place` chooses the regions that are written.
    """
    from tqdm import tqdm

    runs, level = as_whole("runs", runs, 1, MOST_RUNS), as_number("level", level, 0.01, 0.999)
    study = read_study(config, data=data, through=through)
    check_memory(study, runs, "runs")
    seed, rows, days = study.seed(seed), Rows(study.regions, place), len(study.dates)
    seeds = np.random.default_rng([0, seed]).integers(2**32, size=(runs, 2), dtype=np.uint32)
    drawn, quantities = _prior_draws(study, runs, seed), (*study.quantities, *People._fields)
    kept = min(runs, max(1, _MOST_TRAJECTORY_ROWS // (days * len(rows.places))))
    if kept < runs:
        study.files.notes.append(
            f"trajectories holds the first {kept:,} runs; daily summarises all {runs:,}."
        )

    summaries, paths, weights = [], [], np.full(runs, 1 / runs)
    bar = tqdm(total=days, desc="Simulating", unit="day", leave=False, disable=None if progress else True)
    with workers(scheduler) as pool, bar:
        for block in daily_counts(study, drawn, [Stretch(0, days, seeds)], quantities, pool):
            block = {name: rows.of(block[name]) for name in quantities}
            summaries.append({name: summarise(counts, weights, level) for name, counts in block.items()})
            paths.append(
                {name: counts[..., :kept].transpose(1, 2, 0).copy() for name, counts in block.items()}
            )
            bar.update(len(block["incidence"]))
    columns = {name: np.concatenate([path[name] for path in paths], axis=2) for name in quantities}
    tables = {
        "trajectories": rows.table({"run": range(1, kept + 1), "date": study.dates}, columns),
        "daily": rows.daily(study.dates, summaries),
    }
    options = {"runs": runs, "through": through, "place": place, "level": level}
    return regional_result("simulate", study, rows, tables, options, seed)


def _prior_draws(study: Study, runs: int, seed: int) -> dict[str, np.ndarray]:
    """Each run draws whatever the configuration leaves open."""
    unknowns = study.unknowns
    priors = unknowns.scalar_priors()
    if unknowns.r_values is None:
        priors = unknowns.r_prior(range(len(unknowns.starts))) | priors
    if not priors:
        return {}
    names = ["R"] * (unknowns.r_values is None) + [name for name in priors if name in unknowns.scalars]
    study.files.notes.append(f"No value is given for {', '.join(names)}: each run draws from the priors.")
    prior = Prior(priors)
    return prior.named(prior.sample(np.random.default_rng([1, seed]), runs))

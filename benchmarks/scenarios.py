"""10,000 SEAIHRD scenarios of 730 days: jaxepi beside deSolve (model in R, model in C) and diffrax.

Every solver gets all cores and the loosest tolerance at which every outcome is within 1e-5 of a tight
solution by deSolve. deSolve gets the faster of lsoda and its Adams method. Start-up and reading files are not
timed.
"""

import shutil
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import jaxepi
from jaxepi.models.compartments.library import SEAIHRD
from jaxepi.runtime import core_count

OUTCOMES = ["susceptible_percent", "dead_percent", "peak_hospital_per_million", "peak_day"]
RANGES = {"delta": (0.3, 1), "p_c": (0, 0.5), "p_ca": (0, 0.3), "t2": (3, 5), "H0": (0.5, 2), "V": (0, 0.2)}
TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9)
ACCURACY = 1e-5


def by_desolve(folder, method, library, table, rtol):
    jobs = []
    for core, rows in enumerate(np.array_split(np.arange(len(table)), core_count())):
        source = folder / f"in-{core}.csv"
        table.iloc[rows].assign(**{k: v for k, v in SEAIHRD.parameters.items() if k not in table}).to_csv(
            source
        )
        jobs.append([source, folder / f"out-{core}.csv", method, rtol, *library])
    runs = harness.run_r_on_cores(harness.PEERS / "seaihrd.R", jobs)
    outcomes = pd.concat(pd.read_csv(job[1]) for job in jobs).to_numpy()
    return max(float(run.output) for run in runs), outcomes


def by_jaxepi(derivatives, table, rtol):
    began = time.perf_counter()
    result = jaxepi.scenario(sweep=table, sweep_sensitivities=derivatives, tolerance=rtol)
    return time.perf_counter() - began, result.sweep[OUTCOMES].to_numpy()


def by_diffrax(table, rtol):
    from peers.seaihrd_diffrax import last_day

    began = time.perf_counter()
    outcomes = last_day(table, rtol)
    return time.perf_counter() - began, outcomes


def worst_error(outcomes, truth):
    return float(np.abs(outcomes / truth[:, : outcomes.shape[1]] - 1).max())


def loosest(solver, table, truth, tolerances):
    for rtol in tolerances:
        if (error := worst_error(solver(table, rtol)[1], truth)) <= ACCURACY:
            return rtol
    sys.exit(f"{solver} never came within {ACCURACY}: it is {error:.1e} off.")


def compile_c(folder):
    shutil.copy(harness.PEERS / "seaihrd.c", folder)
    harness.run("R", "CMD", "SHLIB", folder / "seaihrd.c")
    return [folder / "seaihrd.so"]


def main():
    args = harness.parser(__doc__).parse_args()
    count, trials, repeats = (200, 20, 1) if args.quick else (10_000, 200, 3)
    tolerances = TOLERANCES[4::2] if args.quick else TOLERANCES
    generator = np.random.default_rng(1)
    table = pd.DataFrame({name: generator.uniform(*ends, count) for name, ends in RANGES.items()})
    rows = []
    with tempfile.TemporaryDirectory() as scratch, harness.fresh_cache():
        desolve, library = partial(by_desolve, Path(scratch)), compile_c(Path(scratch))
        truth = desolve("lsoda", library, table, 1e-12)[1]

        def tuned(solver):
            on_trial = loosest(solver, table[:trials], truth[:trials], tolerances)
            return loosest(solver, table, truth, [rtol for rtol in tolerances if rtol <= on_trial])

        def measure(name, solver, rtol, first=None, repeats=repeats):
            runs = [solver(table, rtol) for _ in range(repeats)]
            error = worst_error(runs[0][1], truth)
            rows.append([name, f"{rtol:.0e}", f"{error:.1e}", first, min(run[0] for run in runs)])

        for name, solver in {
            "jaxepi": partial(by_jaxepi, False),
            "jaxepi, with all 17 derivatives of every outcome": partial(by_jaxepi, True),
            "diffrax under vmap, without the peak": by_diffrax,
        }.items():
            first = solver(table, 1e-6)[0]
            measure(name, solver, tuned(solver), first)
        # The model's language changes no step, so the tolerances are found with the fast one.
        rtols = {method: tuned(partial(desolve, method, library)) for method in ("lsoda", "adams")}
        for language, files in (("R", []), ("C", library)):
            method = min(rtols, key=lambda m, files=files: desolve(m, files, table[:trials], rtols[m])[0])
            name = f"deSolve, model in {language} ({method})"
            measure(name, partial(desolve, method, files), rtols[method], repeats=1)
    header = [
        "Solver",
        "Tolerance",
        "Worst relative error",
        "First call, compiling (s)",
        "Run (s)",
        "Times jaxepi",
    ]
    print(f"{count:,} scenarios. {harness.hardware()}\n")
    print(harness.markdown_table(header, [[*row, row[-1] / rows[0][-1]] for row in rows]))


if __name__ == "__main__":
    main()

"""Four of TMB's examples and 1,000 simulated thetalog series, in jaxepi and in TMB.

A first fit, with standard errors, runs in a new process with nothing cached, once the library is loaded.
"Later" is the median of further ones; for TMB a fit is MakeADFun, nlminb and sdreport. The four examples go
through `Model`. The many series go through `StateSpaceModel`, and TMB fits a sample of them in one process on
each core, with its time scaled up.
"""

import json
import runpy
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np

from jaxepi.runtime import core_count

EXAMPLES = ("thetalog", "sdv_multi", "orange_big", "spatial")
R_SCRIPT = harness.PEERS / "tmb_examples.R"
SERIES, TMB_SAMPLE = 1000, 200


def load(name):
    return runpy.run_path(str(harness.CHECKOUT / "examples" / f"{name}.py"))


def timed(function, repeats):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return result, seconds


def measure(name, source):
    """Runs in a process of its own. `source` is a data file, or the number of series to simulate."""
    example = load(name)
    if source.isdigit():
        panel = [example["simulate"](seed)["data"] for seed in range(int(source))]
        fit, seconds = timed(lambda: example["state_space_model"].fit(example["PARAMETERS"], panel), 2)
    else:
        problem = example["read"](source)
        fit, seconds = timed(lambda: example["model"].fit(**problem), 6)
    print(json.dumps({"seconds": seconds, "nll": np.where(fit.status < 2, fit.nll, np.nan).tolist()}))


def write_for_r(path, problems, random):
    def arrays(named):
        return {
            name: {"shape": np.shape(value) or [1], "values": np.ravel(value, "F").astype(float).tolist()}
            for name, value in named.items()
        }

    def one(problem):
        bounds = problem.get("bounds", {})
        lower, upper = ({name: pair[side] for name, pair in bounds.items()} for side in (0, 1))
        params, data = arrays(problem["params"]), arrays(problem["data"])
        return {"params": params, "data": data, "random": random, "lower": lower, "upper": upper}

    path.write_text(json.dumps([one(problem) for problem in problems]))
    return path


def ours(name, source, checkout=harness.CHECKOUT):
    """Seconds for the first fit and for later ones, and the nll."""
    with harness.fresh_cache():
        run = harness.run(
            sys.executable, __file__, "--measure", name, source, env={"PYTHONPATH": str(checkout)}
        )
    figures = json.loads(run.output)
    later = figures["seconds"][1:]
    return figures["seconds"][0], float(np.median(later)), np.array(figures["nll"])


def compare_example(name, source, folder, quick, earlier):
    example = load(name)
    library = harness.compile_tmb(harness.PEERS / f"{name}.cpp")
    compiling = float((library.parent / "built").read_text())
    problems = write_for_r(folder / "problem.json", [example["read"](source)], example["model"].random[0])
    run = harness.run_r(R_SCRIPT, library, problems, 1 if quick else 3)
    tmb = json.loads(run.output)
    first, fit, nll = ours(name, source)
    old = ours(name, source, earlier)[:2] if earlier else (None, None)
    return [
        name,
        first,
        fit,
        *old,
        compiling,
        float(np.median(tmb["seconds"])),
        f"{nll - (tmb['nll'][0] or np.nan):.0e}",
    ]


def compare_many(folder, compiling, series, sample):
    simulate, cores = load("thetalog")["simulate"], core_count()
    shares = np.array_split(np.arange(sample), cores)
    files = [write_for_r(folder / f"{i}.json", map(simulate, share), "X") for i, share in enumerate(shares)]
    runs = harness.run_r_on_cores(
        R_SCRIPT, [(harness.compile_tmb(harness.PEERS / "thetalog.cpp"), file, 1) for file in files]
    )
    results = [json.loads(run.output) for run in runs]
    tmb_fit = sum(sum(result["seconds"]) for result in results) / cores * series / sample
    first, fit, nll = ours("thetalog", series)
    tmb_nll = np.array([value for result in results for value in result["nll"]], float)
    gap = nll[:sample] - tmb_nll
    note = (
        f"Many series: jaxepi fitted {np.isfinite(nll).sum():,} of {series:,}. Of the first {sample}, jaxepi "
        f"fitted {np.isfinite(nll[:sample]).sum()} and TMB {np.isfinite(tmb_nll).sum()}; where both did, "
        f"jaxepi's nll is lower by over 1e-4 in {(gap < -1e-4).sum()} and higher in {(gap > 1e-4).sum()}."
    )
    return [
        f"{series:,} x thetalog",
        first,
        fit,
        None,
        None,
        compiling,
        tmb_fit,
        f"{np.nanmedian(gap):.0e}",
    ], note


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--thetalog", action="store_true", help="only that example, and its many series")
    harness.add_earlier(parser)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rows = [
            compare_example(
                name, harness.data_file(args, f"tmb-examples/{name}.csv"), folder, args.quick, args.earlier
            )
            for name in (EXAMPLES[:1] if args.quick or args.thetalog else EXAMPLES)
        ]
        row, note = compare_many(folder, rows[0][5], *((32, 2) if args.quick else (SERIES, TMB_SAMPLE)))
    header = ["Model", "First fit (s)", "Later (s)", "Earlier: first (s)", "Earlier: later (s)"]
    header += ["TMB compile (s)", "TMB fit (s)", "nll less TMB's"]
    print(harness.hardware(), harness.markdown_table(header, [*rows, row]), note, sep="\n\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main()

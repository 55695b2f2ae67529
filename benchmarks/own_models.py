"""First and second fits of users' models, with standard errors, beside glmmTMB or TMB and an earlier jaxepi.

Each runs in a new process with an empty cache, and is timed once its library and data are loaded. TMB's
compiling is not counted. Salamanders and InstEval come from the R packages; the other data is simulated.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import harness
import jax
import numpy as np
import pandas as pd
from scipy import fft, sparse

import jaxepi
from jaxepi import Model, densities

jnp = jax.numpy
R_SCRIPT = harness.PEERS / "own_models.R"
PATIENCE = 3  # A peer is stopped after a minute and this many times jaxepi's first fit.


def mixed(table, design, factors, response, **more):
    """A random intercept for each factor. `response(p, data, predictor)` is the observations' nll."""
    codes = {name: pd.factorize(table[name])[0] for name in factors}

    def nll(p, data):
        predictor = data["design"] @ p["beta"] + sum(p[name][data[name]] for name in factors)
        priors = (
            densities.normal(p[name], 0, jnp.exp(p["log_sd"][i])).sum() for i, name in enumerate(factors)
        )
        return sum(priors) + response(p, data, predictor).sum()

    design = np.column_stack([np.ones(len(table)), *design])
    params = {"beta": np.zeros(design.shape[1]), "log_sd": np.zeros(len(factors)), **more}
    params |= {name: np.zeros(code.max() + 1) for name, code in codes.items()}
    return Model(nll, random=factors), params, dict(table.astype(float)) | codes | {"design": design}


def salamanders(table):
    def response(p, data, predictor):
        def count(y):
            return densities.negative_binomial(y, jnp.exp(predictor), jnp.exp(p["log_size"]))

        return densities.zero_inflated(
            data["count"], jax.nn.sigmoid(p["zero"][0] + p["zero"][1] * data["mined"]), count
        )

    design = [table["mined"], *(table["spp"] == k for k in range(2, 8))]
    return mixed(table, design, ["site"], response, log_size=0.0, zero=np.zeros(2))


def crossed(table):
    return mixed(
        table, [table["x"]], ["a", "b"], lambda p, data, eta: densities.poisson(data["y"], jnp.exp(eta))
    )


def insteval(table):
    def response(p, data, predictor):
        return densities.normal(data["y"], predictor, jnp.exp(p["log_noise"]))

    return mixed(table, [table["service"]], ["s", "d", "dept"], response, log_noise=0.0)


def beta_regression(table):
    def response(p, data, predictor):
        a, b = (jax.nn.sigmoid(sign * predictor) * jnp.exp(p["log_size"]) for sign in (1, -1))
        return jax.scipy.special.betaln(a, b) - (a - 1) * jnp.log(data["y"]) - (b - 1) * jnp.log1p(-data["y"])

    return mixed(table, [], ["group"], response, log_size=1.0)


def field(table):
    y, steps = table.to_numpy(float).T, sparse.csr_array(np.diff(np.eye(round(len(table) ** 0.5)), axis=0))
    matrices = [sparse.kronsum(steps.T @ steps, steps.T @ steps), sparse.eye_array(len(table))]

    def nll(p, y):
        shocks = jnp.concatenate([p["x"][:1], p["x"][1:] - p.get("phi", 0.0) * p["x"][:-1]])
        prior = densities.gmrf(shocks, matrices, jnp.exp(p["w"])).sum()
        return prior + densities.poisson(y, jnp.exp(p["mean"] + p["x"])).sum()

    return (
        Model(nll, random="x"),
        {"mean": 0.0, "w": np.zeros(2), "x": 0 * y} | ({"phi": 0.0} if y[1:].size else {}),
        y,
    )


def python_loop(table):
    def nll(p, y):
        total = densities.poisson(y[0], jnp.exp(p["u"][0]))
        for t in range(1, len(y)):
            total += densities.normal(p["u"][t], p["u"][t - 1], jnp.exp(p["log_sd"]))
            total += densities.poisson(y[t], jnp.exp(p["u"][t]))
        return total

    return Model(nll, random="u"), {"log_sd": 0.0, "u": np.zeros(len(table))}, table["y"].to_numpy(float)


def recursion(table):
    def nll(p, y):
        def step(level, shock):
            level += jnp.exp(p["log_rate"]) * (1 - jnp.exp(level - p["top"])) + jnp.exp(p["log_sd"]) * shock
            return level, level

        return (
            densities.normal(p["u"]).sum()
            + densities.poisson(y, jnp.exp(jax.lax.scan(step, 2.0, p["u"])[1])).sum()
        )

    params = {"log_rate": -2.0, "top": 2.0, "log_sd": -2.0, "u": np.zeros(len(table))}
    return Model(nll, random="u"), params, table["y"].to_numpy(float)


def simulated_field(random, side, years):
    values = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    scaled = random.normal(size=(years, side, side)) / np.sqrt(2 * (values[:, None] + values) + 0.3)
    x = fft.idctn(scaled, axes=(1, 2), norm="ortho").reshape(years, -1)
    for year in range(1, years):
        x[year] += 0.6 * x[year - 1]
    return pd.DataFrame(random.poisson(np.exp(1 + x)).T)


def write_tables(folder):
    harness.run_r(R_SCRIPT, "export", folder)
    random = np.random.default_rng(0)
    a, b, x = (
        random.integers(2000, size=30_000),
        random.integers(700, size=30_000),
        random.normal(size=30_000),
    )
    mean = np.exp(0.5 + 0.3 * x + random.normal(0, 0.5, 2000)[a] + random.normal(0, 0.3, 700)[b])
    group, walk = (
        np.arange(120) // 10,
        np.convolve(random.normal(0, 0.15, 230), 0.9 ** np.arange(31), "valid"),
    )
    share = 1 / (1 + np.exp(1 + random.normal(0, 0.5, 12)[group]))
    tables = {
        "crossed": pd.DataFrame({"a": a, "b": b, "x": x, "y": random.poisson(mean)}),
        "beta": pd.DataFrame({"group": group, "y": random.beta(8 * share, 8 * (1 - share))}),
        "walk": pd.DataFrame({"y": random.poisson(np.exp(2.5 + walk))}),
        "field": simulated_field(random, 100, 1),
        "years": simulated_field(random, 50, 10),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


# The model, its table, its peer, and whether the earlier release is run.
CASES = {
    "Salamanders, zero-inflated": (salamanders, "salamanders", "glmmTMB", True),
    "A recursion of 200 steps in `scan`": (recursion, "walk", None, True),
    "A Python loop of 200 steps": (python_loop, "walk", None, False),
    "Beta regression with `betaln`": (beta_regression, "beta", None, False),
    "Poisson, 30,000 rows, crossed 2,000 x 700": (crossed, "crossed", "glmmTMB", False),
    "InstEval": (insteval, "insteval", "glmmTMB", False),
    "A field of 10,000 nodes": (field, "field", "TMB", False),
    "2,500 nodes over 10 years": (field, "years", "TMB", False),
}


def measure(case, file):
    model, params, data = CASES[case][0](pd.read_csv(file))
    seconds = []
    while len(seconds) < 2 and sum(seconds) < 40:
        started = time.perf_counter()
        fit = model.fit(params, data)
        seconds.append(time.perf_counter() - started)
    assert fit.status == jaxepi.Status.CONVERGED, fit.message
    print(json.dumps([*[*seconds, None][:2], fit.nll]))


def compare(case, folder, earlier):
    _, table, peer, has_earlier = CASES[case]
    file = folder / f"{table}.csv"
    with harness.fresh_cache():
        run = harness.run(sys.executable, __file__, "--measure", case, file)
        first, second, nll = json.loads(run.output)
        row = [case, first, second, run.peak_gb, None, None, peer, None, None, None]
        if earlier and has_earlier:
            old = harness.run(
                sys.executable, __file__, "--measure", case, file, env={"PYTHONPATH": str(earlier)}
            )
            row[4:6] = json.loads(old.output)[:2]
    if peer:
        library = [harness.compile_tmb(harness.PEERS / "field.cpp")] if peer == "TMB" else []
        limit = round(60 + PATIENCE * first)
        run = harness.run(
            "sh",
            "-c",
            'timeout "$@" || echo nan nan',
            "sh",
            limit,
            "Rscript",
            R_SCRIPT,
            table,
            file,
            *library,
        )
        seconds, peers_nll = map(float, run.output.split()[-2:])
        row[7:] = (
            (seconds, run.peak_gb, f"{nll - peers_nll:.0e}") if seconds > 0 else (f"over {limit}", None, None)
        )
    print(row, file=sys.stderr)
    return row


def main():
    parser = harness.parser(__doc__)
    harness.add_earlier(parser)
    parser.add_argument("--only", default="", help="the models whose names hold this")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        write_tables(Path(scratch))
        cases = [case for case in CASES if args.only in case][: 1 if args.quick else None]
        rows = [compare(case, Path(scratch), args.earlier) for case in cases]
    header = [
        "Model",
        "First fit (s)",
        "Second (s)",
        "Peak (GB)",
        "Earlier: first (s)",
        "Earlier: second (s)",
    ]
    header += ["Peer", "Its fit (s)", "Its peak (GB)", "nll less the peer's"]
    print(harness.hardware(), harness.markdown_table(header, rows), sep="\n\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main()

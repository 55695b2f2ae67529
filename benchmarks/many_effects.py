"""How time and memory grow with the number of random effects, on simulated counts.

The first model has an AR(1) series, whose Hessian is banded. The second has a field on a square grid, which
needs the general sparse solver. Each size runs in its own process, and every fit includes standard errors.
"""

import json
import sys
import time

import harness
import numpy as np

import jaxepi


def banded(size, random):
    import jax.numpy as jnp
    from scipy.signal import lfilter

    def nll(p, y):
        prior = jaxepi.densities.ar1(p["u"], jnp.tanh(p["atanh_phi"]), jnp.exp(p["log_sd"]))
        return prior + jaxepi.densities.poisson(y, jnp.exp(p["mean"] + p["u"])).sum()

    u = lfilter([1], [1, -0.9], random.normal(0, 0.3, size))
    return nll, {"mean": 0.0, "atanh_phi": 0.5, "log_sd": 0.0}, u


def field(size, random):
    import jax.numpy as jnp
    from scipy import sparse

    side = round(size**0.5)
    along = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrices = [sparse.eye_array(side**2), sparse.kronsum(along, along)]

    def nll(p, y):
        prior = jaxepi.densities.gmrf(p["u"], matrices, jnp.exp(p["log_weights"]))
        return prior + jaxepi.densities.poisson(y, jnp.exp(p["mean"] + p["u"])).sum()

    values, vectors = np.linalg.eigh(along.toarray())
    u = vectors @ (random.normal(size=(side, side)) / np.sqrt(0.2 + values[:, None] + values)) @ vectors.T
    return nll, {"mean": 0.0, "log_weights": np.zeros(2)}, u.ravel()


def measure(kind, size):
    random = np.random.default_rng(0)
    nll, params, u = {"banded": banded, "field": field}[kind](size, random)
    model, counts, seconds = jaxepi.Model(nll, random=["u"]), random.poisson(np.exp(1 + u)), []
    for _ in range(2):
        started = time.perf_counter()
        fit = model.fit(params | {"u": np.zeros(len(u))}, counts)
        seconds.append(time.perf_counter() - started)
    coverage = np.mean(abs(fit.effects["u"] - u) < 1.96 * fit.effects_se["u"])
    print(json.dumps([len(u), fit.structure, str(fit.status), int(fit.evaluations), *seconds, coverage]))


def main():
    args = harness.parser(__doc__).parse_args()
    cases = [("banded", 10_000), ("banded", 100_000), ("field", 10_000)]
    rows = []
    for kind, size in [("banded", 1000)] if args.quick else cases:
        with harness.fresh_cache():
            run = harness.run(sys.executable, __file__, "--measure", kind, size)
        rows.append([*json.loads(run.output), run.peak_gb])
    header = ["Effects", "Structure", "Status", "Evaluations", "First fit (s)", "Second fit (s)"]
    print(harness.hardware(), end="\n\n")
    print(harness.markdown_table([*header, "Truth in 95% interval", "Peak GB"], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main()

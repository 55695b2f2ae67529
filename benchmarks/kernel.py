"""How near the county model's kernel comes to one core's arithmetic limit. Needs neither data nor R.

The work is one evaluation at a known mode: the roll-out, the Riccati sweep and the pass that gives the
gradient and variances. Operations are counted in the simplified scalar graph. The limit is the rate of a
float64 matrix product on the same core.
"""

import timeit
from unittest import mock

import harness
import jax
import numpy as np
from counties import simulated_counts
from threadpoolctl import threadpool_limits

import jaxepi
from jaxepi.batch import lane_count
from jaxepi.compiler import Program
from jaxepi.compiler.lanes import loop

DAYS = 130
COST = {"add": 1, "sub": 1, "mul": 1, "scale": 1, "reciprocal": 1, "exp": 25, "log": 25, "log1p": 25}


def main(repeats: int) -> None:
    calls, operations = [], []
    call, unroll = Program.__call__, loop._Unrolled.__init__

    def record(program, *args):
        calls.append((program, args))
        return call(program, *args)

    def count(step, *args):
        unroll(step, *args)
        varying = [step.invariant.graph.nodes[n] for n in step.order if n not in step.invariant.known]
        operations.append(sum(COST.get(str(node.op), 0) for node in varying))

    with mock.patch.object(Program, "__call__", record), mock.patch.object(loop._Unrolled, "__init__", count):
        jaxepi.fit(simulated_counts(lane_count(), DAYS))
    roll_out, _, _, sweep, derivatives = operations[:5]  # Newton's two loops do not run at a known mode.
    program, args = calls[-1][0], jax.device_put(calls[-1][1])
    seconds = min(timeit.repeat(lambda: jax.block_until_ready(program(*args)), number=1, repeat=repeats))
    with threadpool_limits(1):
        matrix = np.ones((1000, 1000))
        limit = 2e9 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=10))

    each, work = seconds / int(args[0].lengths.sum()), roll_out + sweep + derivatives
    header = [
        "Operations a county-day",
        "ns a county-day",
        "GFLOP/s",
        "Limit (GFLOP/s)",
        "Share of the limit",
    ]
    row = [work, 1e9 * each, work / each / 1e9, limit / 1e9, f"{work / each / limit:.0%}"]
    print(harness.hardware(), harness.markdown_table(header, [row]), sep="\n\n")


if __name__ == "__main__":
    quick = harness.parser(__doc__).parse_args().quick
    with harness.fresh_cache():
        main(3 if quick else 200)

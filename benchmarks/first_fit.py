"""A new `StateSpaceModel`'s first and second fit, on each back end. Needs neither data nor R.

The model is examples/thetalog.py, on 16 simulated series. Each row is a new process with an empty cache, and
imports are not counted.
"""

import json
import sys

import harness
from tmb_examples import load, timed


def measure():
    example = load("thetalog")
    panel = [example["simulate"](seed)["data"] for seed in range(16)]
    print(json.dumps(timed(lambda: example["state_space_model"].fit(example["PARAMETERS"], panel), 2)[1]))


def main():
    harness.parser(__doc__).parse_args()
    rows = []
    for backend in "native", "xla":
        with harness.fresh_cache():
            run = harness.run(sys.executable, __file__, "--measure", env={"JAXEPI_BACKEND": backend})
        rows.append([backend, *json.loads(run.output)])
    table = harness.markdown_table(["Back end", "First fit (s)", "Second fit (s)"], rows)
    print(harness.hardware(), table, sep="\n\n")


if __name__ == "__main__":
    measure() if sys.argv[1:] == ["--measure"] else main()

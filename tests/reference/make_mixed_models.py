"""Writes mixed-models.csv: the better of glmmTMB's and lme4's optima for tests/laplace/mixed_models.py.

Needs R with glmmTMB and lme4. The peers get the data on a unit scale, where they are at their best.
"""

import runpy
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
models = runpy.run_path(str(HERE.parent / "laplace" / "mixed_models.py"))

with tempfile.TemporaryDirectory() as folder:
    cases = {
        (kind, seed): models["simulate"](kind, seed) for kind in models["KINDS"] for seed in models["SEEDS"]
    }
    pd.concat(
        pd.DataFrame(case._asdict()).assign(kind=kind, seed=seed) for (kind, seed), case in cases.items()
    ).to_csv(Path(folder, "data.csv"), index=False)
    subprocess.run(
        ["Rscript", HERE / "mixed_models.R", Path(folder, "data.csv"), HERE / "mixed-models.csv"], check=True
    )

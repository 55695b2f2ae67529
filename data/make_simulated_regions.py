"""Writes simulated-regions-counts.csv: one run of the model in simulated-regions.toml."""

from pathlib import Path

import jaxepi

HERE = Path(__file__).parent

if __name__ == "__main__":
    run = jaxepi.simulate(HERE / "simulated-regions.toml", runs=1, seed=2021)
    counts = run.trajectories[run.trajectories["region"] != "All regions"]
    counts[["date", "region", "positives", "admissions"]].to_csv(
        HERE / "simulated-regions-counts.csv", index=False
    )

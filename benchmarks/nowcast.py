"""The German hospitalisation nowcast task of Wolffram et al. (2023), each day from its own past.

On every day from 2021-11-22 to 2022-04-29, the 7-day sums that end 0 to 28 days earlier are nowcast at seven
quantiles, and scored by the weighted interval score (WIS). Every fifth day, the latest national Rt is
compared with that of the same day from the finished counts.
"""

import harness
import numpy as np
import pandas as pd

import jaxepi
from jaxepi.analyses.shared.triangles import nowcast_of

QUANTILES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
AGES = 29


def scores(counts, truth, day):
    stood = jaxepi.read(counts, as_of=day)
    to_come = nowcast_of(stood.cases, 1)[0].week
    reported = pd.DataFrame(stood.cases.new.T).rolling(7).sum().to_numpy().T[:, ::-1][:, :AGES]
    quantiles = reported[..., None] + np.stack([to_come.quantile(p)[:, :AGES] for p in QUANTILES], axis=-1)
    final = truth.loc[stood.labels, pd.date_range(end=day, periods=AGES)[::-1]].to_numpy()
    error = final[..., None] - quantiles
    columns = {
        "WIS": 2 * np.maximum(QUANTILES * error, (QUANTILES - 1) * error).mean(axis=-1),
        "uncorrected": np.abs(final - reported),
        "in 50%": (error[..., 2] >= 0) & (error[..., -3] <= 0),
        "in 95%": (error[..., 0] >= 0) & (error[..., -1] <= 0),
    }
    level = np.where(np.array(stood.labels) == "00+", "national", "age groups")
    return pd.DataFrame({name: values.mean(axis=1) for name, values in columns.items()}, index=level)


def latest_rt(national, day):
    finished = jaxepi.rt(national, through=day).places.iloc[0]
    nowcast = jaxepi.rt(national, as_of=day).places.iloc[0]
    as_reported = jaxepi.rt(national, as_of=day, unfinished=0).places.iloc[0]
    return {
        "finished": finished["median"],
        "nowcast": nowcast["median"],
        "its mean distance": abs(nowcast["median"] - finished["median"]),
        "its interval holds the finished": nowcast["lower"] <= finished["median"] <= nowcast["upper"],
        "as reported": as_reported["median"],
    }


def main():
    args = harness.parser(__doc__).parse_args()
    counts = jaxepi.read(harness.data_file(args, "germany/triangle.csv.gz"), place_column="age_group")
    truth = pd.read_csv(harness.data_file(args, "germany/truth-40-days.csv.gz"), parse_dates=["date"])
    truth = truth.pivot(index="age_group", columns="date", values="truth")
    days = pd.date_range("2021-11-22", "2022-04-29")[: 2 if args.quick else None]
    table = pd.concat(scores(counts, truth, day) for day in days).groupby(level=0).mean()
    print(harness.markdown_table(["", *table], table.itertuples()), end="\n\n")
    national = jaxepi.read(counts, place="00+")
    means = pd.DataFrame(latest_rt(national, day) for day in days[::5]).mean()
    print(harness.markdown_table(["Latest Rt", "mean"], means.items()))


if __name__ == "__main__":
    main()

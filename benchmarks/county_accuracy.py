"""How far the county fits lie from the paper's table and from TMB's stored figures. Needs no R.

python benchmarks/county_accuracy.py
"""

import harness
import pandas as pd

import jaxepi

NAME = ["county", "state"]
SIGMAS = ["sigma_eta", "sigma_beta", "sigma_mu"]
MEDIANS = ["median_beta", "median_mu"]

args = harness.parser(__doc__).parse_args()
paper, tmb = (
    pd.read_csv(harness.CHECKOUT / "tests" / "reference" / name, nrows=3 if args.quick else None).set_index(
        NAME
    )
    for name in ("sibert-table2.csv", "tmb-counties-2020-08-03.csv")
)
paper = paper.rename(columns={"f": "nll"})
# TMB also reports convergence for Foard, Texas, whose two cases take sigma_eta to 1e-72.
tmb = tmb[tmb["converged"] & (tmb["sigma_eta"] > 1e-10)]

result = jaxepi.fit(
    harness.data_file(args, "nyt/us-counties-2020-08-04.csv.gz"),
    through="2020-08-03",
    place=[", ".join(name) for name in [*paper.index, *tmb.index]],
)
last_day = result.daily.drop_duplicates(NAME, keep="last").set_index(NAME)
ours = result.places.set_index(NAME).assign(last_log_beta_se=last_day["log_beta_se"])

rows = []
for source, theirs, what, columns in [
    ("Sibert's Table 2", paper, "marginal nll", ["nll"]),
    ("Sibert's Table 2", paper, "sigmas", SIGMAS),
    ("Sibert's Table 2", paper, "median rates", MEDIANS),
    ("TMB", tmb, "marginal nll", ["nll"]),
    ("TMB", tmb, "sigmas", SIGMAS),
    ("TMB", tmb, "median rates", MEDIANS),
    ("TMB", tmb, "standard errors of the log sigmas", [f"log_{sigma}_se" for sigma in SIGMAS]),
    ("TMB", tmb, "standard error of the last log beta", ["last_log_beta_se"]),
]:
    mine = ours.loc[theirs.index]
    difference = (mine[columns] - theirs[columns]).abs()
    relative = f"{(difference / theirs[columns]).max(axis=None):.3%}"
    largest = difference.max(axis=None) if columns == ["nll"] else relative
    rows.append([source, f"{(mine['status'] == 'converged').sum()} of {len(theirs)}", what, largest])
print(harness.markdown_table(["Against", "Counties converged", "Quantity", "Largest difference"], rows))

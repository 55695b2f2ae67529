"""The [disease] and [hospital] tables of a configuration."""

from typing import Any

import numpy as np
import pandas as pd

from jaxepi.analyses.regional.files import COUNT_NAMES, Files
from jaxepi.analyses.regional.regions import Regions
from jaxepi.entries import as_number
from jaxepi.errors import InputError
from jaxepi.models.regional.hospital import LONGEST_STAY, Stays, survival
from jaxepi.models.regional.simulator import STEPS_PER_DAY, Disease
from jaxepi.tables.config.section import Section, for_each_period

# The Norwegian Institute of Public Health's figures for 2020. Risks are for ages 0-9, 10-19, ..., 80+.
_RISK_BY_AGE = (0.002, 0.002, 0.006, 0.013, 0.017, 0.035, 0.071, 0.113, 0.27)
_MEANS_AND_SIZES = {
    "admission_delay": (8.72, 3.65),
    "ward": (6.11, 2.11),
    "before_icu": (3.03, 1.46),
    "icu": (15.63, 1.93),
    "after_icu": (14.61, 1.99),
}
_KEYS = ("risk", "ages", "risk_by_age", "change_points", "risk_factor", "icu_share", *_MEANS_AND_SIZES)


def read_disease(config: Section) -> Disease:
    section = config.section("disease", Disease._fields)
    limits = {"days": (1 / STEPS_PER_DAY, 1000), "share": (0, 1), "infectiousness": (0, 100)}
    disease = Disease(
        *(
            section.number(key, usual, *limits[key.rpartition("_")[2]])
            for key, usual in Disease()._asdict().items()
        )
    )
    if disease.infectious_exposure == 0:
        raise InputError("With these values of [disease] nobody is ever infectious.")
    return disease


def read_hospital(
    config: Section, files: Files, regions: Regions, timeline: pd.DatetimeIndex
) -> dict[str, Any]:
    """The fields of the simulator's setting that concern hospitals."""
    section = config.section("hospital", _KEYS)
    if "ages" in section and "risk" in section:
        raise InputError("Give hospital.risk or [hospital.ages], not both. risk_factor scales either.")
    if "risk_by_age" in section and "ages" not in section:
        raise InputError("hospital.risk_by_age needs [hospital.ages], a table of the population by age.")
    risk = (
        _risk_by_region(section, files, regions) if "ages" in section else section.number("risk", 0.038, 0, 1)
    )
    changes = section.dates_in_order("change_points", timeline[0], config.date("end"))
    factors = for_each_period(section.get("risk_factor", 1), "hospital.risk_factor", len(changes) + 1, 1000)
    by_day = np.array(factors)[pd.DatetimeIndex(changes).searchsorted(timeline, side="right")]
    risks = by_day[:, None] * risk * np.ones(len(regions))
    if risks.max() > 1:
        raise InputError(f"hospital.risk_factor raises the risk of admission to {risks.max():.3g}, above 1.")
    curves = {
        name: _stay(section.section(name, ("mean", "size")), *usual)
        for name, usual in _MEANS_AND_SIZES.items()
    }
    return {
        "risk": risks.astype(np.float32),
        "icu_share": section.number("icu_share", 0.15, 0, 1),
        "admission_delay": curves.pop("admission_delay"),
        "stays": Stays(**curves),
    }


def _stay(section: Section, mean: float, size: float) -> np.ndarray:
    curve = survival(section.number("mean", mean, 0, 200), section.number("size", size, 0.01, 1e6))
    if len(curve) > LONGEST_STAY and curve[-1] > 0.01:
        raise InputError(f"In {section.name}, over 1% of stays pass the limit of {LONGEST_STAY} days.")
    return curve


def _risk_by_region(hospital: Section, files: Files, regions: Regions) -> np.ndarray:
    """The mean of the risks by age over each region's people."""
    risks = hospital.get("risk_by_age", _RISK_BY_AGE)
    if not isinstance(risks, list | tuple) or not risks:
        raise InputError("hospital.risk_by_age must list a risk for ages 0-9, 10-19 and so on.")
    risks = np.array([as_number("hospital.risk_by_age", risk, 0, 1) for risk in risks])
    table = files.open(hospital.section("ages", ("file", "region_column", "age_column", "count_column")))
    rows, column = regions.rows_of(table), table.need("age", ("age", "age_group"))
    youngest = pd.to_numeric(table.texts(column).str.extract(r"^(\d{1,3})\b")[0]).to_numpy(float)
    table.refuse(np.isnan(youngest), column, "an age such as 37, 30-39 or 80+")
    people = table.numbers(table.need("count", (*COUNT_NAMES, "population"), or_only_number=True))
    admitted = people * risks[np.minimum(youngest // 10, len(risks) - 1).astype(int)]
    admitted, people = (
        part.sum(keepdims=True)
        if rows is None
        else regions.combined(np.bincount(rows, part, len(regions.listed)))
        for part in (admitted, people)
    )
    if people.min() == 0:
        raise InputError(f"There is nobody from {regions.label(int(people.argmin()))} in {table.name}.")
    return admitted / people

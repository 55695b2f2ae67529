"""The result that `simulate` and `calibrate` share."""

from typing import Any

import pandas as pd

from jaxepi.analyses.regional.study import Study
from jaxepi.analyses.regional.summaries import Rows
from jaxepi.analyses.result import Result


def result_of(
    command: str,
    study: Study,
    rows: Rows,
    tables: dict[str, pd.DataFrame],
    options: dict[str, Any],
    seed: int,
) -> Result:
    setting, dates, count = study.setting, study.dates, len(study.regions)
    coupling = (
        "moving" if setting.flows is not None else "mixing" if setting.mixing is not None else "nothing"
    )
    regions = f"{count:,} regions coupled by {coupling}" if count > 1 else "One region"
    summary = (
        f"{regions}, {setting.population.sum():,} people, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, "
        f"{setting.imports[: len(dates)].sum():,} reported imports."
    )
    result = Result._of(
        command,
        tables | {"places": rows.places.assign(population=rows.population)},
        options=options | {"end": dates[-1], "config": study.config.content},
        inputs=study.files.opened,
        seed=seed,
        notes=study.files.notes,
    )
    result.run.update(place_columns=list(rows.places), summary=summary, period_days=1)
    return result

"""Finished rounds on disk, as plain arrays and JSON in one .npz file."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxepi.abc_smc.options import Options
from jaxepi.abc_smc.particles import Particles
from jaxepi.abc_smc.posterior import Round, StageRecord
from jaxepi.abc_smc.prior import Prior
from jaxepi.abc_smc.stage import Stage
from jaxepi.errors import InputError
from jaxepi.runtime import replacing

FORMAT_VERSION = 1
_DAMAGE = (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error)


def path_for(folder: str | os.PathLike[str], stages: Sequence[Stage], state: Any, options: Options) -> Path:
    """Named after all that decides the result, so that no run resumes or overwrites another's."""
    digest = hashlib.sha256(repr(replace(options, max_seconds=None)).encode())
    for stage in stages:
        draws = Prior(stage.priors).sample(np.random.default_rng(0), 16).astype(np.float32)
        digest.update(repr((stage.identity, stage.batch, list(stage.priors), draws.tolist())).encode())
    for leaf in jax.tree.leaves(state):
        digest.update(np.asarray(leaf).tobytes())
    return Path(folder) / f"checkpoint-{digest.hexdigest()[:16]}.npz"


def path_in_1_0(
    folder: str | os.PathLike[str], stages: Sequence[Stage], state: Any, options: Options
) -> Path:
    """That release's name could leave the data out, so such a file may be another problem's."""
    former = [replace(stage, identity=stage._identity_in_1_0 or stage.identity) for stage in stages]
    return path_for(folder, former, state, options)


def kin_of(stages: Sequence[Stage], state: Any, options: Options) -> dict[str, Any]:
    """What runs that differ only in their limits share, and these limits, each larger for more work."""
    limits = {
        "rounds": options.rounds,
        "max_simulations": options.max_simulations or 2**62,
        "min_acceptance": -options.min_acceptance,
    }
    usual = {name: getattr(Options, name) for name in limits}
    return {"family": path_for("", stages, state, replace(options, **usual)).stem, "limits": limits}


def shorter_run(folder: Path, kin: Any) -> tuple[Path, list[str]] | None:
    """The longest run of the same problem within these limits, and which of them have been raised since."""
    found = []
    for path in sorted(folder.glob("checkpoint-*.npz")):
        with suppress(*_DAMAGE), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            theirs, ours = header["kin"]["limits"], kin["limits"]
            if header["kin"]["family"] == kin["family"] and all(theirs[name] <= ours[name] for name in ours):
                raised = [name for name in ours if theirs[name] < ours[name]]
                found.append((sum(stage["simulations"] for stage in header["stages"]), path, raised))
    return max(found)[1:] if found else None


def save(path: Path, records: Sequence[StageRecord], kin: Any = None) -> None:
    arrays: dict[str, Any] = {}
    stages = []
    for index, record in enumerate(records):
        arrays |= {f"{name}_{index}": column for name, column in record.particles._asdict().items()}
        stages.append(vars(record) | {"particles": None, "rounds": [vars(done) for done in record.rounds]})
    header = json.dumps({"format_version": FORMAT_VERSION, "stages": stages, "kin": kin}).encode()
    try:
        with replacing(path) as draft:
            np.savez(draft, header=np.frombuffer(header, np.uint8), **arrays)
    except OSError as error:
        raise InputError(f"Cannot write the checkpoint {path}: {error.strerror}.") from None


def load(path: Path) -> list[StageRecord]:
    if not path.exists():
        return []
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if (version := header["format_version"]) == FORMAT_VERSION:
                return [_record(stored, index, stage) for index, stage in enumerate(header["stages"])]
    except _DAMAGE:
        raise InputError(f"The checkpoint {path} is damaged. Delete it to start again.") from None
    raise InputError(
        f"The checkpoint {path} has format {version}, and this jaxepi reads format {FORMAT_VERSION}. "
        "Resume with the version that wrote it, or delete it to start again."
    )


def _record(stored: Any, index: int, stage: dict[str, Any]) -> StageRecord:
    particles = Particles(*(stored[f"{name}_{index}"] for name in Particles._fields))
    rounds = [Round(**done) for done in stage.pop("rounds")]
    return replace(StageRecord(**stage, rounds=rounds), particles=particles)

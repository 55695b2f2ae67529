"""What the benchmarks share: arguments, measured commands, an empty cache, R, and Markdown tables."""

import argparse
import compileall
import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from jaxepi.runtime import core_count

CHECKOUT = Path(__file__).resolve().parent.parent
PEERS = CHECKOUT / "benchmarks" / "peers"

# A child's peak memory starts at its parent's, so a bare interpreter launches what is measured.
_LAUNCHER = """
import json, os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
seconds = time.perf_counter() - start
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(sys.argv[1], "w") as file:
    json.dump([seconds, usage.ru_utime + usage.ru_stime, peak / 1e9], file)
sys.exit(os.waitstatus_to_exitcode(status))
"""
_DEVICES = "import jax; d = jax.devices(); print(f'JAX {jax.__version__} on {len(d)} x {d[0].device_kind}')"
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Run:
    """One finished process."""

    seconds: float
    cpu_seconds: float
    peak_gb: float
    output: str


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--data` and `--quick`, to which a benchmark adds its own flags."""
    arguments = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    arguments.add_argument(
        "--data", type=Path, default=CHECKOUT.parent / "shared" / "data", help="folder of real data"
    )
    arguments.add_argument("--quick", action="store_true", help="a tiny run that shows the script works")
    return arguments


def add_earlier(arguments: argparse.ArgumentParser) -> None:
    arguments.add_argument(
        "--earlier", type=Path, help="a checkout of an earlier release, to run beside this one"
    )


def data_file(args: argparse.Namespace, name: str) -> Path:
    """A file under `--data`; the script stops with a message if it is not there."""
    path = args.data / name
    if not path.exists():
        sys.exit(f"{path} is missing. Give the folder that holds {name} with --data.")
    return path


def run(*command: object, env: dict[str, str] | None = None) -> Run:
    """Run a command to its end and measure it. A failure stops the script with the command's messages."""
    words = [str(word) for word in command]
    with tempfile.TemporaryDirectory() as folder:
        figures = Path(folder) / "figures.json"
        done = subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCHER, figures, *words],
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{' '.join(words)} failed:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
        return Run(*json.loads(figures.read_text()), done.stdout)


def run_jaxepi(*arguments: object, env: dict[str, str] | None = None, checkout: Path = CHECKOUT) -> Run:
    """The whole `jaxepi` command in a new process, from the interpreter's start to its exit."""
    return run(
        sys.executable, "-P", "-m", "jaxepi", *arguments, env={"PYTHONPATH": str(checkout)} | (env or {})
    )


@contextmanager
def fresh_cache() -> Iterator[Path]:
    """An empty cache for everything run inside: the first command compiles, and the next is cached."""
    before = os.environ.get("JAXEPI_CACHE")
    compileall.compile_dir(CHECKOUT / "jaxepi", quiet=1)  # As an install would have.
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXEPI_CACHE"] = folder
        try:
            yield Path(folder)
        finally:
            if before is None:
                del os.environ["JAXEPI_CACHE"]
            else:
                os.environ["JAXEPI_CACHE"] = before


def run_r(*arguments: object) -> Run:
    """`Rscript` on one core."""
    if not shutil.which("Rscript"):
        sys.exit("Rscript is missing. On Debian: apt-get install r-cran-tmb r-cran-jsonlite g++")
    return run("Rscript", *arguments, env=_ONE_THREAD)


def run_r_on_cores(script: Path, jobs: Iterable[Sequence[object]], *, cores: int | None = None) -> list[Run]:
    """One R process for each job's arguments, as many at a time as jaxepi has cores."""
    with ThreadPoolExecutor(cores or core_count()) as pool:
        return list(pool.map(lambda job: run_r(script, *job), jobs))


def compile_tmb(template: Path) -> Path:
    """Build a TMB template, once for each version of its text. In R, load `dynlib(<the path returned>)`.

    The file `built` beside that holds the seconds that it took.
    """
    digest = hashlib.sha256(template.read_bytes()).hexdigest()[:12]
    folder = Path(tempfile.gettempdir()) / f"jaxepi-tmb-{os.getuid()}" / f"{template.stem}-{digest}"
    built = folder / "built"
    if not built.exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(template, folder)
        print(f"Compiling {template.name} for TMB", file=sys.stderr)
        build = 'a <- commandArgs(TRUE); setwd(a[1]); TMB::compile(a[2], flags = "-O2 -g0")'
        built.write_text(str(run_r("-e", build, folder, template.name).seconds))
    return folder / template.stem


def hardware() -> str:
    """One line on the processor, the memory and the devices that JAX uses."""
    processor = platform.processor() or platform.machine()
    if (cpu_info := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpu_info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    # Asked in another process, so that this one never holds a GPU's memory.
    devices = run(sys.executable, "-c", _DEVICES).output.strip()
    return (
        f"{processor}, {core_count()} cores, {memory:.0f} GB; Python {platform.python_version()}; {devices}"
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get three significant digits, and None an empty cell."""
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else str(value)

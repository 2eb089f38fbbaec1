"""Monte Carlo studies from a config. They resume after a kill, and share work under torchrun.

The replications are split into parts, each saved in the output folder as parts/*.npz when it
finishes. The folder's study.json records the design, so that another study cannot resume there.
"""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from tqdm import tqdm

from torchsem._files import replacing, write_text
from torchsem._notes import optional, warn
from torchsem._runtime import computing, has_peers, parallel_map, require_memory, worker_count
from torchsem._solvers.objective import numbers_per_problem
from torchsem.errors import OptionError, OptionWarning
from torchsem.io._writing import write_csv
from torchsem.studies import _figures
from torchsem.studies._config import OPTIONAL_KEYS, Distribution, read_config
from torchsem.studies._fitter import Arrays
from torchsem.studies._replicate import Experiment
from torchsem.studies._tables import TABLES, tabulate

__all__ = ["Study", "load_study", "run_study"]

_FORMAT = 2  # The version of study.json and the parts. `Experiment` says how format 1 differs.
_MOST_REPLICATIONS = 250  # in one part, which limits the work that a kill can lose
_MOST_SINGLE_FITS = 25  # The same limit if data sets are fitted one at a time, which is slower.
_MOST_NUMBERS = 2**26  # held at once for one part: 512 MiB in float64


@dataclass(frozen=True)
class Study:
    """A finished study's tables, each with the columns distribution, n and procedure.

    Attributes:
        summary: Shares of failed, boundary and improper fits, and of rejections by the test.
        blocks: Squared bias, variance, coverage and root mean squared error (RMSE) for each block
            of parameters. `relative_rmse` is the ratio to the first procedure's RMSE, and
            `relative_rmse_se` its Monte Carlo standard error.
        parameters: Bias, variance, coverage and power for each parameter.
        fits: Each replication's status, loss and test.
    """

    folder: Path
    summary: pd.DataFrame
    blocks: pd.DataFrame
    parameters: pd.DataFrame
    fits: pd.DataFrame


class _Part(NamedTuple):
    """A run of replications for one distribution and sample size, which is saved as one file."""

    distribution: Distribution
    n: int
    replications: range

    def path(self, folder: Path) -> Path:
        first, stop = self.replications.start, self.replications.stop
        return folder / "parts" / f"{self.distribution}-n{self.n}-{first}-{stop}.npz"


def _parts(experiment: Experiment) -> Iterator[_Part]:
    """Split the study into parts that fit in memory.

    The split depends on the config alone, so any number of processes gives the same numbers.
    """
    config = experiment.config
    structure = experiment.structure
    is_batched = all(fitter.is_batched for fitter in experiment.fitters)
    most_replications = _MOST_REPLICATIONS if is_batched else _MOST_SINGLE_FITS
    for distribution in config.distribution:
        for n in config.sample_sizes:
            cost = 2 * numbers_per_problem(structure) + 6 * n * len(experiment.population.observed)
            require_memory(cost, f"One replication with n = {n:,}", "Use a smaller n.")
            size = max(1, min(most_replications, _MOST_NUMBERS // cost))
            for first in range(0, config.replications, size):
                yield _Part(distribution, n, range(first, min(first + size, config.replications)))


def _is_intact(path: Path) -> bool:
    """Whether a part is there and can be read. One that a full disk cut short is run again."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and "status.npy" in archive.namelist()
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error):
        return False


def _manifest(folder: Path) -> dict[str, Any]:
    """Read the folder's study.json, which holds its format and its design."""
    try:
        stored = json.loads((folder / "study.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        raise OptionError(f"{folder} holds no readable study.json.") from None
    if stored.get("format") not in (1, _FORMAT):
        raise OptionError(
            f"The study in {folder} has format {stored.get('format')}, from a later torchsem."
        )
    return stored


def _claim_folder(folder: Path, experiment: Experiment) -> int:
    """Write this study's study.json in the folder, and return the folder's format.

    A folder that holds the replications of another design is refused.
    """
    design = experiment.config.design()
    version = _FORMAT
    if experiment.population.products:  # Earlier versions drew a product as a column of its own.
        design["way of drawing products"] = "from their parts"
    if any((folder / "parts").glob("[!.]*.npz")):
        manifest = _manifest(folder)
        stored = manifest["design"]
        version = manifest["format"]
        if changed := [
            key for key in (*design, *OPTIONAL_KEYS) if design.get(key) != stored.get(key)
        ]:
            raise OptionError(
                f"{folder} holds a study whose {changed[0]!r} differs. Choose another folder."
            )
    (folder / "parts").mkdir(parents=True, exist_ok=True)
    write_text(folder / "study.json", json.dumps({"format": version, "design": design}, indent=1))
    return version


@contextlib.contextmanager
def _processes() -> Iterator[tuple[int, int]]:
    """Yield this process's rank and the number of processes, joining any group of torchrun's."""
    join = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if join:
        dist.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield (dist.get_rank(), dist.get_world_size()) if has_peers() else (0, 1)
    finally:
        if join:
            dist.destroy_process_group()


def _gathered(parts: list[_Part], folder: Path) -> dict[tuple[str, int], Arrays]:
    """Load the saved parts, and join their replications for each distribution and sample size."""
    cells: dict[tuple[str, int], list[Arrays]] = {}
    for part in parts:
        with np.load(part.path(folder)) as stored:
            # Only debiased procedures use df, and a part saved without any may lack it.
            arrays = {"df": np.full_like(stored["se"], np.nan), **stored}
        cells.setdefault((str(part.distribution), part.n), []).append(arrays)
    return {
        key: {
            name: np.concatenate([saved[name] for saved in cell_parts], 1) for name in cell_parts[0]
        }
        for key, cell_parts in cells.items()
    }


def run_study(
    config: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    replications: int | None = None,
    progress: bool = True,
) -> Study | None:
    """Run the replications that `output` still lacks, then write the tables and figures.

    Args:
        config: A YAML file, or its contents as a mapping.
        output: A folder; by default the config's `output`, or results/ and the file's name.
        replications: In place of the config's number.

    Returns:
        The tables; or None in every process but the first under torchrun.
    """
    checked = read_config(config, replications)
    name = "study" if isinstance(config, Mapping) else Path(config).stem
    folder = Path(output or checked.output or Path("results") / name)
    cpu = torch.device("cpu")
    if checked.figures:
        optional("matplotlib", "studies")
    with computing(0, cpu), _processes() as (rank, world_size):
        experiment = Experiment(checked)
        parts = list(_parts(experiment))
        experiment.is_format_1 = _claim_folder(folder, experiment) == 1
        assigned = parts[rank::world_size]
        waiting = [part for part in assigned if not _is_intact(part.path(folder))]
        if waiting and experiment.is_format_1:
            warn(
                f"The study in {folder} goes on as it began: its default test is the scaled one, "
                "and standardize treats z-scores as data. A new folder gets today's.",
                OptionWarning,
                "old_study_format",
                folder=str(folder),
            )
        total, remaining = (
            sum(len(part.replications) for part in chosen) for chosen in (assigned, waiting)
        )
        bar = tqdm(
            total=total,
            initial=total - remaining,
            unit=" replications",
            disable=not progress or rank > 0,
        )

        def run(part: _Part) -> None:
            arrays = experiment.run(*part)
            with replacing(part.path(folder)) as draft:
                np.savez_compressed(draft, **arrays)  # type: ignore[arg-type]
            bar.update(len(part.replications))

        with bar:
            parallel_map(run, waiting, worker_count(cpu))
        if world_size > 1:
            dist.barrier()
    if rank:
        return None
    tables = tabulate(experiment, _gathered(parts, folder))
    for title, table in tables.items():
        write_csv(table, folder / f"{title}.csv")
    _figures.draw(tables, checked, folder)
    return Study(folder, **tables)


def load_study(folder: str | os.PathLike[str]) -> Study:
    """The tables that a finished study wrote."""
    _manifest(Path(folder))
    paths = {name: Path(folder) / f"{name}.csv" for name in TABLES}
    if not all(path.exists() for path in paths.values()):
        raise OptionError(f"The study in {folder} has not finished. Run it again to resume.")
    options = {
        "dtype": {"procedure": str, "parameter": str},
        "keep_default_na": False,
        "na_values": [""],
    }
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # From then on it is the default.
        options["float_precision"] = "round_trip"
    return Study(
        Path(folder), **{name: pd.read_csv(path, **options) for name, path in paths.items()}
    )

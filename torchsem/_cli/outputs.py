"""What `torchsem fit` prints and writes."""

import argparse
import os
from pathlib import Path
from typing import Any

from torchsem._cli.inputs import Inputs
from torchsem._notes import optional, warn_unused
from torchsem._results.comparison import compare
from torchsem._results.pictures.diagram import DIAGRAM_TYPES
from torchsem._results.reports.contents import REPORT_TYPES
from torchsem._results.reports.text import TABLE_STYLE, printable
from torchsem._results.result import record_of
from torchsem._results.tables import frame
from torchsem.errors import OptionError
from torchsem.io._writing import write_table

_TABLE_TYPES = (".csv", ".json", ".xlsx")
# Each flag that writes a file, and the suffixes that it allows.
_FILES = {
    "estimates": _TABLE_TYPES,
    "scores": _TABLE_TYPES,
    "diagram": DIAGRAM_TYPES,
    "report": REPORT_TYPES,
    "save": (".json",),
}
# The package that writes each kind of file, and the extra that installs it.
_PACKAGES = {
    ".png": ("matplotlib", "plot"),
    ".pdf": ("matplotlib", "plot"),
    ".xlsx": ("openpyxl", "files"),
    ".docx": ("docx", "files"),
}
_LARGEST = 10  # So many modification indices and score tests are shown.


def _is_html(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".html"


def check_outputs(args: argparse.Namespace) -> None:
    """Check the output flags and paths before the fit, so that a typing error does not waste it."""
    single_fit_outputs = (*_FILES, "compare", "modification_indices", "ci", "r_squared")
    asked = [name for name in single_fit_outputs if getattr(args, name) and name != "report"]
    if args.invariance and asked:
        flag = asked[0].replace("_", "-")
        raise OptionError(f"--invariance fits several models, so it cannot give --{flag}.")
    unpooled = [
        name for name in ("invariance", "scores", "modification_indices") if getattr(args, name)
    ]
    if (args.imputation or args.impute) and unpooled:
        flag = unpooled[0].replace("_", "-")
        raise OptionError(
            f"{'--impute' if args.impute else '--imputation'} cannot be combined with --{flag}."
        )
    if args.score_method != "regression" and args.scores is None:
        warn_unused("--score-method", "it needs --scores FILE")
    if args.stars and not (args.diagram or _is_html(args.report)):
        warn_unused("--stars", "it needs --diagram or an .html report")
    paths_in_use = {Path(path).resolve() for path in (args.model, args.data, args.compare) if path}
    for name, suffixes in _FILES.items():
        if (path := getattr(args, name)) is None:
            continue
        if (suffix := path.suffix.lower()) not in suffixes:
            raise OptionError(f"--{name} writes {', '.join(suffixes)}, not {suffix!r}.")
        if not path.parent.is_dir():
            raise OptionError(f"The folder {path.parent} for --{name} does not exist.")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            reason = "it is a folder" if path.is_dir() else "there is no permission"
            raise OptionError(f"--{name} cannot write {path}: {reason}.")
        if path.resolve() in paths_in_use:
            raise OptionError(f"--{name} would overwrite {path}, which this command also uses.")
        if suffix in _PACKAGES:
            optional(*_PACKAGES[suffix])
        paths_in_use.add(path.resolve())


def print_table(title: str, table: Any) -> None:
    text = table.to_string(**TABLE_STYLE)
    print(f"\n{title}:", *map(printable, text.splitlines()), sep="\n")


def put_out(args: argparse.Namespace, result: Any, inputs: Inputs, other: Any) -> None:
    """Print the result's summary, and write the files that the flags ask for.

    `result` is a single or a pooled result. `other` is that of the --compare model, or None.
    """
    scale = args.scale or "raw"
    print(result.summary(scale, ci=args.ci, r_squared=args.r_squared))
    if args.save:
        result.save(args.save)
    if args.estimates:
        write_table(result.estimates(scale), args.estimates, "Estimates")
    for k, label in enumerate(inputs.groups or [None]) if args.diagram else ():
        stem = f"{args.diagram.stem}-{k + 1}" if inputs.groups else args.diagram.stem
        diagram = result.diagram(args.scale or "auto", group=label, stars=args.stars)
        diagram.save(args.diagram.with_stem(stem))
    if args.scores:
        write_table(_scores(args, result, inputs), args.scores, "Scores")
    further = None
    try:
        further = _further_tables(args, result, other)
    finally:  # A comparison that is refused does not cost the report.
        if args.report:
            stars = args.stars and _is_html(args.report)
            result.write(args.report, scale, stars=stars, further=further)


def _scores(args: argparse.Namespace, result: Any, inputs: Inputs) -> Any:
    """Each row's factor scores, and then its probability of each latent class."""
    model = result.model
    chances = None
    if args.classes:
        chances = model.class_probabilities(inputs.data).add_prefix("class ")
        if not model.factors:
            return chances
    seed = args.seed if args.score_method == "mdsem" else 0
    cluster = args.cluster if record_of(result).fitted.observation.needs_clusters else None
    scores = model.scores(
        inputs.data, args.score_method, group=inputs.group, cluster=cluster, seed=seed
    )
    return scores if chances is None else scores.join(chances)


def _further_tables(args: argparse.Namespace, result: Any, other: Any) -> dict[str, Any]:
    """Print any modification indices and model comparison, and return the tables by title."""
    tables = {}
    if args.modification_indices and result.is_regular:
        candidates = {
            "Modification indices": result.modification_indices(),
            "Score tests of ties": result.score_tests(),
        }
        tables = {title: table.head(_LARGEST) for title, table in candidates.items() if len(table)}
        for title, table in tables.items():
            print_table(title, table)
    if other is not None and not (result.is_regular and other.is_regular):
        statuses = {"model": [args.model, args.compare], "status": [result.status, other.status]}
        title = "Models that cannot be compared"
        tables[title] = frame(statuses)
        print_table(title, tables[title])
    elif other is not None:
        print(f"\n{(test := compare(result, other))}")
        numbers = {name: [getattr(test, name)] for name in ("statistic", "df", "pvalue")}
        note = {"note": [test.note]} if test.note else {}
        tables["Comparison"] = frame({"test": [test.title], **numbers, **note})
    return tables

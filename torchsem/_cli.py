"""The `torchsem` command."""

import argparse
import io
import json
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch

from torchsem._data.groups import group_column, labels_in
from torchsem._discrepancies.estimators import named_estimators
from torchsem._inference.standard_errors import METHODS
from torchsem._module.sem import SEMModule
from torchsem._notes import check_choice, optional, warn_unused
from torchsem._results.diagram import DIAGRAM_TYPES
from torchsem._results.result import SEMResult
from torchsem._results.text import printable
from torchsem._structure.report import SCALES
from torchsem._version import __version__
from torchsem._workflows.invariance import measurement_invariance
from torchsem.errors import OptionError, SEMError, SEMWarning

_EXITS = "exit status: 0 done; 1 bad input; 2 bad arguments; 3 not converged or not identified"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see --help)\n")


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchsem", description="Structural equation modelling.", epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"torchsem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit", help="fit a model to a data file", epilog=_EXITS, allow_abbrev=False
    )
    fit.add_argument("model", help="a file of lavaan model text")
    fit.add_argument("data", help="a CSV, TSV, Excel or SPSS file")
    lists: dict[str, Any] = {"type": _words, "action": "extend", "default": [], "metavar": "A,B"}

    add = fit.add_argument_group("model").add_argument
    add("--identification", choices=("auto", "variance", "marker"), default="auto")
    add("--no-bounds", action="store_true", help="allow negative variances, as lavaan does")
    add("--means", action=argparse.BooleanOptionalAction, help="model the means")
    add("--ordered", **lists, help="the ordinal items, or 'all'")
    add("--group", metavar="COLUMN", help="the column that assigns rows to groups")
    add("--groups", **lists, help="their labels in order (default: as they first appear)")
    add("--group-equal", **lists, help="what the groups share: loadings, intercepts, ...")
    add("--group-partial", **lists, help="parameters exempt from that, such as 'x3 ~ 1'")
    add("--invariance", action="store_true", help="compare configural to strict invariance")

    add = fit.add_argument_group("estimation").add_argument
    add("--estimator", choices=(*named_estimators(), "mdsem_alpha"), default="bw", type=str.lower)
    add("--solver", choices=("lbfgs", "alternating"), default="lbfgs")
    add("--alpha", type=float, help="the weight in mdsem_alpha")
    add("--standardize", action="store_true", help="fit z-scores")
    add("--missing", choices=("listwise", "two_stage", "fiml"), default="listwise")
    add("--se", choices=[method or "none" for method in METHODS], default="auto")
    add("--bootstrap", type=int, metavar="N", help="resamples; implies --se bootstrap")
    add("--seed", type=int, default=0)

    add = fit.add_argument_group("reading the data").add_argument
    add(
        "--na",
        action="append",
        default=[],
        metavar="CODE",
        help="a missing-value code, such as -999; may be repeated",
    )
    add("--encoding", help="such as cp1251 (default: detected)")
    add("--delimiter", help="one character, or 'tab' (default: detected)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detected)")
    add("--sheet", help="the name of an Excel sheet")

    add = fit.add_argument_group("output").add_argument
    add("--scale", choices=SCALES, help="of the estimates (default: raw; all in the diagram)")
    add("--estimates", type=Path, metavar="FILE", help="write them as .csv or .json")
    add("--scores", type=Path, metavar="FILE", help="write factor scores as .csv or .json")
    add("--score-method", choices=("regression", "bartlett", "mdsem"), default="regression")
    add(
        "--diagram",
        type=Path,
        metavar="FILE",
        help="write .svg, .png, .pdf or .dot; one for each group",
    )

    study = commands.add_parser(
        "study", help="run a Monte Carlo study, or resume it", allow_abbrev=False
    )
    study.add_argument("config", help="a YAML file")
    study.add_argument("--output", metavar="DIR", help="default: the config's, or results/NAME")
    study.add_argument("--replications", type=int, metavar="N", help="in place of the config's")
    study.add_argument("--quiet", action="store_true", help="no progress bar")
    return parser


def _write(table: Any, path: Path) -> None:
    from torchsem.io._writing import write_csv

    if path.suffix.lower() == ".json":
        rows = [
            {
                name: None if isinstance(x, float) and not math.isfinite(x) else x
                for name, x in row.items()
            }
            for row in table.to_dict("records")
        ]
        path.write_text(json.dumps(rows, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    else:
        write_csv(table, path)


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the fit, so that a slow one is not lost to a typing error."""
    taken = {Path(args.model).resolve(), Path(args.data).resolve()}
    for name in ("estimates", "scores", "diagram"):
        if (path := getattr(args, name)) is None:
            continue
        if args.invariance:
            raise OptionError(f"--invariance fits four models, so it cannot write --{name}.")
        kinds = DIAGRAM_TYPES if name == "diagram" else (".csv", ".json")
        check_choice(f"the file type of --{name}", path.suffix.lower(), kinds)
        if not path.parent.is_dir():
            raise OptionError(f"The folder {path.parent} for --{name} does not exist.")
        if path.resolve() in taken:
            raise OptionError(f"--{name} would overwrite {path}, which this command also uses.")
        if path.suffix.lower() in (".png", ".pdf"):
            optional("matplotlib", "plot")
        taken.add(path.resolve())


def _label(value: object) -> object:
    """A group label as it would be typed: 1, not 1.0."""
    return (
        (f"{value:.15g}" if value == value else None) if isinstance(value, float | int) else value
    )


def _fit(args: argparse.Namespace) -> list[SEMResult]:
    from torchsem.io import read_model, read_table

    _check_outputs(args)
    spec = read_model(args.model)
    delimiter = "\t" if args.delimiter in ("tab", "\\t") else args.delimiter
    reading = {
        "encoding": args.encoding,
        "delimiter": delimiter,
        "decimal": args.decimal,
        "sheet": args.sheet,
    }
    data = read_table(args.data, columns=spec.observed, missing=args.na, **reading)
    if args.group is None and (args.groups or args.invariance or args.group_equal):
        raise OptionError("--groups, --group-equal and --invariance need --group COLUMN.")
    group = None if args.group is None else [_label(x) for x in group_column(data, args.group)]
    groups = None if group is None else args.groups or labels_in(data, group)
    if groups == []:
        raise OptionError(f"The column {args.group!r} holds no group labels.")
    names = ("estimator", "solver", "alpha", "standardize", "missing")
    options: dict[str, Any] = {name: getattr(args, name) for name in names} | {
        "se": None if args.se == "none" else args.se
    }
    if args.bootstrap is not None:
        if args.se not in ("auto", "bootstrap"):
            raise OptionError(f"--bootstrap contradicts --se {args.se}.")
        options |= {"se": "bootstrap", "bootstrap": args.bootstrap}
    seeds_scores = args.scores is not None and args.score_method == "mdsem"
    options["seed"] = 0 if seeds_scores and options["se"] != "bootstrap" else args.seed
    if args.score_method != "regression" and args.scores is None:
        warn_unused("--score-method", "it needs --scores FILE")
    if args.invariance and (args.scale or args.identification == "variance"):
        unused = "--scale" if args.scale else "--identification"
        warn_unused(unused, "--invariance uses markers and prints no estimates")
    shared: dict[str, Any] = {
        "groups": groups,
        "group_partial": args.group_partial,
        "bounds": not args.no_bounds,
    }
    if args.invariance:
        if args.group_equal or args.ordered or args.means is False:
            raise OptionError(
                "--invariance cannot be combined with --group-equal, --ordered or --no-means."
            )
        found = measurement_invariance(spec, data, group, **shared, **options)
        print(found)
        return list(found.results.values())
    ordered = True if args.ordered == ["all"] and "all" not in spec.observed else args.ordered
    model = SEMModule(
        spec,
        None,
        args.identification,
        group_equal=args.group_equal,
        ordered=ordered,
        means=args.means,
        dtype=torch.float64,
        **shared,
    )
    result = model.fit(data, group=group, **options)
    print(result.summary(args.scale or "raw"))
    if args.estimates:
        _write(result.estimates(args.scale or "raw"), args.estimates)
    for k, label in enumerate(groups or [None]) if args.diagram else ():
        path = args.diagram.with_stem(f"{args.diagram.stem}-{k + 1}") if groups else args.diagram
        result.diagram(args.scale or "all", group=label).save(path)
    if args.scores:
        seed = args.seed if seeds_scores else 0
        _write(model.scores(data, args.score_method, group=group, seed=seed), args.scores)
    return [result]


def _study(args: argparse.Namespace) -> list[SEMResult]:
    from torchsem.studies import run_study

    found = run_study(
        args.config, args.output, replications=args.replications, progress=not args.quiet
    )
    if found is not None:
        print(found.summary.to_string(index=False, float_format="{:.3f}".format))
        print(f"Tables and figures are in {found.folder}")
    return []


def _say(kind: str, message: object) -> None:
    print(f"torchsem: {kind}: {printable(str(message).split(chr(10))[0])}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console that lacks a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", SEMWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            results = _fit(args) if args.command == "fit" else _study(args)
        except (SEMError, ImportError, OSError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0 if all(result.is_regular for result in results) else 3

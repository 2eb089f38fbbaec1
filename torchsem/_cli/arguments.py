"""The command's arguments. Nothing here imports torch, so that help and errors come at once."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchsem._options import (
    EstimatorName,
    FitTest,
    Identification,
    LinkName,
    MissingValues,
    Scale,
    ScoreMethod,
    Solver,
    StandardErrors,
    choices,
)
from torchsem._results.reports.text import printable
from torchsem._version import __version__

ESTIMATORS = choices(EstimatorName)
LAVAAN_ESTIMATORS = ("mlm", "mlmv", "mlr", "ulsm", "ulsmv", "wlsm", "wlsmv")
ERRORS = (*choices(StandardErrors), "none")
TESTS = choices(FitTest)
_EXITS = "exit status: 0 done; 1 bad input; 2 bad arguments; 3 not converged or not identified"


class _Parser(argparse.ArgumentParser):
    """An argument parser whose errors are one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see --help)\n")


def _words(text: str, separator: str = ",") -> list[str]:
    """Split a list such as "a, b" into its non-empty items."""
    return [word.strip() for word in text.split(separator) if word.strip()]


# Settings for a flag that may be repeated. `_LISTS` splits each value at commas and joins the
# items in one list, while `_REPEATED` keeps one entry for each use of the flag.
_LISTS: dict[str, Any] = {"type": _words, "action": "extend", "default": [], "metavar": "A,B"}
_REPEATED: dict[str, Any] = {"action": "append", "default": [], "metavar": "A,B"}


def _setting(text: str) -> tuple[str, Any]:
    """Parse the NAME=VALUE of --set, where the value is a boolean, a whole number or text.

    Dots and hyphens in the name become underscores, so lavaan's spellings work.
    """
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    booleans: dict[str, Any] = {"true": True, "false": False}
    parsed_value = booleans.get(value.lower(), int(value) if value.isdecimal() else value)
    return re.sub("[.-]", "_", name), parsed_value


def _moderator(text: str) -> tuple[str, list[str]]:
    """Parse the COLUMN:A,B of --moderators."""
    name, _, moderated = text.partition(":")
    if not (name.strip() and _words(moderated)):
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN:A,B")
    return name.strip(), _words(moderated)


def _add_model(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("model").add_argument
    add(
        "--lavaan",
        choices=("sem", "cfa", "growth", "lavaan"),
        help="use that lavaan call's defaults",
    )
    add("--version", metavar="0.7", help="with --lavaan: follow lavaan 0.7, and not 0.6-14")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of lavaan's switches, such as orthogonal=true; may be repeated",
    )
    add("--identification", choices=choices(Identification), default="auto")
    add(
        "--bounds", action=argparse.BooleanOptionalAction, help="keep variances from going negative"
    )
    add("--means", action=argparse.BooleanOptionalAction, help="model the means")
    add("--ordered", **_LISTS, help="the ordinal items, or 'all'")
    add("--link", choices=choices(LinkName), help="fit those items by item response theory")
    add("--group", metavar="COLUMN", help="the column that assigns rows to groups")
    add("--groups", **_LISTS, help="their labels in order (default: as they first appear)")
    add("--group-equal", **_LISTS, help="what the groups share: loadings, intercepts, ...")
    add("--group-partial", **_LISTS, help="parameters exempt from that, such as 'x3 ~ 1'")
    add(
        "--moderators",
        type=_moderator,
        action="append",
        default=[],
        metavar="COLUMN:A,B",
        help="a column and what it moderates, such as age:loadings,intercepts; may be repeated",
    )
    add("--classes", type=int, metavar="K", help="the number of latent classes")
    add("--class-predictors", **_LISTS, help="columns that predict each row's class")


def _add_estimation(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("estimation").add_argument
    add(
        "--estimator",
        choices=ESTIMATORS + LAVAAN_ESTIMATORS,
        type=str.lower,
        metavar="NAME",
        help=f"{', '.join(ESTIMATORS)}; with --lavaan also {', '.join(LAVAAN_ESTIMATORS)}",
    )
    add("--quadrature", type=int, metavar="N", help="for mml: points on each factor")
    add("--starts", type=int, metavar="N", help="for --classes: random starts (default: 50)")
    add("--solver", choices=choices(Solver), default="lbfgs")
    add("--alpha", type=float, help="the weight in mdsem_alpha")
    add("--standardize", action="store_true", help="fit z-scores")
    add("--debias", action="store_true", help="correct BW's bias in small samples")
    add(
        "--missing",
        choices=choices(MissingValues),
        default="listwise",
        type=str.lower,
    )
    add("--auxiliary", **_LISTS, help="further columns that help to explain missing values")
    add("--impute", type=int, metavar="M", help="impute so many tables, and pool their fits")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--cluster", metavar="COLUMN", help="says which rows are not independent")
    add("--imputation", metavar="COLUMN", help="numbers the stacked imputed tables, to pool them")
    add("--se", choices=ERRORS, default="auto", metavar="NAME", help=", ".join(ERRORS))
    add("--test", choices=TESTS, default="auto", metavar="NAME", help=", ".join(TESTS))
    add("--bootstrap", type=int, metavar="N", help="resamples; implies --se bootstrap")
    add("--seed", type=int, default=0)
    add("--max-iterations", type=int, metavar="N", help="for each attempt (default: 1,000)")


def _add_reading(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("reading the data").add_argument
    add("--na", **_REPEATED, help="missing-value codes, such as -99,-98")
    add(
        "--answers",
        type=lambda text: _words(text, "|" if "|" in text else ","),
        **_REPEATED,
        help="answers in words, lowest first, between commas or bars; repeat it for each scale",
    )
    add("--names", **_LISTS, help="the columns of a file that has no header")
    add("--cov", action="store_true", help="the file is a covariance matrix, or its lower triangle")
    add("--n", type=int, help="the number of rows that it came from")
    add("--encoding", help="such as cp1251 (default: detected)")
    add("--delimiter", help="one character, or 'tab' (default: detected)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detected)")
    add("--sheet", help="the name of an Excel sheet")


def _add_output(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("printed output").add_argument
    add(
        "--scale",
        choices=choices(Scale),
        help="of the estimates (default: raw; all in most diagrams)",
    )
    add("--ci", action="store_true", help="add 95%% confidence intervals")
    add("--r-squared", action="store_true", help="add each outcome's explained variance")
    add("--modification-indices", action="store_true", help="list the ten largest, and so for ties")
    add("--compare", metavar="MODEL", help="fit this nested model too, and test the difference")
    add("--invariance", action="store_true", help="compare configural to strict invariance")
    add = fit.add_argument_group("files").add_argument
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    add("--report", **file, help="write everything as .docx, .html, .xlsx or .tex")
    add("--estimates", **file, help="write them as .csv, .json or .xlsx")
    add("--scores", **file, help="write factor scores and class probabilities, likewise")
    add("--score-method", choices=choices(ScoreMethod), default="regression")
    add("--diagram", **file, help="write .svg, .png, .pdf or .dot; one for each group")
    add("--stars", action="store_true", help="mark significance in diagrams")
    add("--save", **file, help="write the result as .json, for torchsem.load_result")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchsem", description="Structural equation modelling.", epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"torchsem {__version__}")
    add = parser.add_subparsers(dest="command", required=True).add_parser
    fit = add(
        "fit",
        help="fit a model to a data file",
        usage="%(prog)s MODEL DATA [options]",
        epilog=_EXITS,
        allow_abbrev=False,
    )
    fit.add_argument("model", help="a file of lavaan model text")
    fit.add_argument("data", help="a CSV, TSV, Excel, SPSS or Stata file")
    for add_group in (_add_model, _add_estimation, _add_reading, _add_output):
        add_group(fit)

    study = add("study", help="run a Monte Carlo study, or resume it", allow_abbrev=False)
    study.add_argument("config", help="a YAML file")
    study.add_argument("--output", metavar="DIR", help="default: the config's, or results/NAME")
    study.add_argument("--replications", type=int, metavar="N", help="in place of the config's")
    study.add_argument("--quiet", action="store_true", help="no progress bar")

    examples = add("examples", help="copy an example model, its data and study configs")
    examples.add_argument("folder", nargs="?", default=".", type=Path, help="default: this one")
    return parser


def parsed(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command's arguments, and exit with status 2 if they are wrong or contradictory."""
    words: list[str] = []
    for word in argv:  # argparse would take a value such as -99,-98 for a flag.
        if words[-1:] == ["--na"] and re.match(r"-[\d.]", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    parser = _parser()
    args = parser.parse_args(words)
    if args.command == "fit" and args.estimator in LAVAAN_ESTIMATORS and not args.lavaan:
        parser.error(f"--estimator {args.estimator} is lavaan's, and needs --lavaan sem")
    if args.command == "fit" and args.version and not args.lavaan:
        parser.error("--version is lavaan's, and needs --lavaan sem")
    if args.command == "fit" and args.cov != (args.n is not None):
        parser.error("--cov and --n go together")
    return args

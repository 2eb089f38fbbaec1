"""`torchsem fit`: translate the flags into the library's calls, and run the fits."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchsem._cli.inputs import Inputs, imputations, read_inputs
from torchsem._cli.outputs import check_outputs, put_out
from torchsem._imputation.impute import impute
from torchsem._module.sem import SEMModule
from torchsem._notes import Note, recorded_warnings, warn_unused
from torchsem._results.pooled import PooledResult, pool
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._spec.conventions import CONVENTIONS, check_names
from torchsem._spec.model_spec import ModelSpec
from torchsem._workflows.invariance import measurement_invariance
from torchsem.errors import OptionError
from torchsem.io import read_model
from torchsem.lavaan._calls import run_call

# The flags whose values go unchanged to the arguments of `SEMModule.fit` with the same names.
_AS_GIVEN = (
    *("solver", "alpha", "standardize", "missing", "debias", "weights", "cluster", "test"),
    *("max_iterations", "quadrature", "starts"),
)


def _inference(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit` that choose the standard errors and the test of fit.

    --bootstrap implies bootstrap standard errors, unless it is for the Bollen-Stine test. A seed
    only for the scores or imputations is kept from `fit`, which would warn that it has no effect.
    """
    se = args.se
    test_resamples = args.test == "bollen_stine"
    if args.bootstrap is not None and not test_resamples:
        if se not in ("auto", "bootstrap"):
            raise OptionError(f"--bootstrap contradicts --se {se}.")
        se = "bootstrap"
    scores_use_seed = args.scores is not None and args.score_method == "mdsem"
    is_seed_for_others = scores_use_seed or args.impute
    seed = 0 if is_seed_for_others and se != "bootstrap" and not test_resamples else args.seed
    return {
        "se": None if se == "none" else se,
        "test": args.test,
        "bootstrap": args.bootstrap,
        "seed": seed,
    }


def _fit_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in _AS_GIVEN}
    options["auxiliary"] = None if args.impute else args.auxiliary
    return options | _inference(args) | {"estimator": args.estimator or "auto"}


def _ordered(args: argparse.Namespace, spec: ModelSpec) -> Any:
    """The ordered items' names, or True for `--ordered all` unless a variable is named "all"."""
    return True if args.ordered == ["all"] and "all" not in spec.observed else args.ordered


def _model_options(args: argparse.Namespace, spec: ModelSpec, inputs: Inputs) -> dict[str, Any]:
    """The model's options that both `SEMModule` and `measurement_invariance` take."""
    return {
        "groups": inputs.groups,
        "group_partial": args.group_partial,
        "bounds": args.bounds is not False,
        "ordered": _ordered(args, spec),
        **({"link": args.link} if args.link else {}),
    }


def _varying_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for moderators and latent classes that were given."""
    moderators: dict[str, list[str]] = {}
    for name, moderated in args.moderators:
        moderators.setdefault(name, []).extend(moderated)
    options = {"moderators": moderators, "class_predictors": args.class_predictors}
    options = {name: value for name, value in options.items() if value}
    return options | ({} if args.classes is None else {"classes": args.classes})


def _by_lavaan(args: argparse.Namespace, spec: ModelSpec, inputs: Inputs) -> SEMResult:
    """Fit by the lavaan call that --lavaan names, with the flags under lavaan's names."""
    if args.solver != "lbfgs" or args.alpha is not None:
        raise OptionError("--lavaan cannot be combined with --solver or --alpha.")
    options = {
        "version": args.version,
        "estimator": args.estimator,
        "missing": args.missing,
        "ordered": _ordered(args, spec),
        "link": args.link,
        "auxiliary": None if args.impute else args.auxiliary or None,
        "quadrature": args.quadrature,
        "starts": args.starts,
        **_varying_options(args),
        "meanstructure": args.means,
        "std_lv": args.identification == "variance",
        "std_ov": args.standardize,
        "bounds": args.bounds,
        "debias": args.debias,
        "max_iterations": args.max_iterations,
        "sampling_weights": args.weights,
        "cluster": args.cluster,
        "group": inputs.group,
        "group_label": inputs.groups,
        "group_equal": args.group_equal,
        "group_partial": args.group_partial,
        **({"sample_cov": inputs.data, "sample_nobs": args.n} if args.cov else {}),
    }
    # Pass on only what the user chose. se=None is a choice, and any other None is a default.
    chosen_inference = {
        name: value
        for name, value in _inference(args).items()
        if value not in ("auto", 0) and (value or name == "se")
    }
    return run_call(
        args.lavaan,
        spec,
        None if args.cov else inputs.data,
        options | dict(args.set),
        chosen_inference,
    )


def _fitted(args: argparse.Namespace, spec: ModelSpec, inputs: Inputs) -> SEMResult:
    """Fit one model to one data set. The result holds the fitted module, for factor scores."""
    if args.lavaan:
        return _by_lavaan(args, spec, inputs)
    check_names("--set without --lavaan", dict(args.set), CONVENTIONS)
    model_options = _model_options(args, spec, inputs) | _varying_options(args) | dict(args.set)
    model_options |= {
        name: getattr(args, name) for name in ("identification", "group_equal", "means")
    }
    model = SEMModule(spec, dtype=torch.float64, **model_options)
    source = {"cov": inputs.data, "n": args.n} if args.cov else {"data": inputs.data}
    return revised(model.fit(**source, group=inputs.group, **_fit_options(args)), model=model)


def _for_output(args: argparse.Namespace, result: SEMResult, notes: Sequence[Note]) -> SEMResult:
    """The result with these further notes, and the command as its origin in place of a call."""
    entries = [("Data", Path(args.data).name), ("Command", args.typed)]
    entries += [("Compared with", str(spec)) for spec in args.specs[1:]]
    record = record_of(result).with_notes(notes)
    origin = record.origin._replace(entries=tuple(entries))
    return SEMResult(replace(record, origin=origin))


def _imputed_tables(args: argparse.Namespace, inputs: Inputs) -> list[Any]:
    """Impute the columns of all the command's models, with the help of any auxiliary ones."""
    if args.imputation or args.cov or args.missing != "listwise":
        raise OptionError("--impute cannot be combined with --imputation, --cov or --missing.")
    names = (part for spec in args.specs for name in spec.observed for part in name.split(":"))
    items = _ordered(args, args.specs[0])
    return impute(
        inputs.data,
        args.impute,
        args.seed,
        columns=[*names, *args.auxiliary],
        ordered=list(args.specs[0].observed) if items is True else items or None,
        group=args.group,
        cluster=args.cluster,
        weights=args.weights,
    )


def _result(
    args: argparse.Namespace, spec: ModelSpec, inputs: Inputs, notes: Sequence[Note]
) -> SEMResult | PooledResult:
    """Fit one model, pooling over any imputations. `notes` come from reading the files."""

    def fitted(data_set: Inputs, earlier_notes: Sequence[Note]) -> SEMResult:
        with recorded_warnings() as fit_warnings:
            result = _fitted(args, spec, data_set)
        return _for_output(args, result, [*earlier_notes, *fit_warnings])

    if args.impute is not None:
        with recorded_warnings() as imputing_warnings:
            tables = _imputed_tables(args, inputs)
        return pool(
            fitted(inputs._replace(data=table), [*notes, *imputing_warnings]) for table in tables
        )
    if not args.imputation:
        return fitted(inputs, notes)
    with recorded_warnings() as split_warnings:
        parts = list(imputations(inputs, args.imputation))
    return pool(fitted(imputed, [*notes, *split_warnings]) for imputed in parts)


def _invariance(
    args: argparse.Namespace, spec: ModelSpec, inputs: Inputs, notes: Sequence[Note]
) -> list[SEMResult]:
    """Fit the models of measurement invariance, print their comparison, and return the fits."""
    if args.group_equal or args.lavaan or args.set or args.means is False:
        raise OptionError(
            "--invariance cannot be combined with --group-equal, --lavaan, --set or --no-means."
        )
    if _varying_options(args):
        raise OptionError("--invariance cannot be combined with --moderators or --classes.")
    if args.scale or args.identification == "variance":
        unused = "--scale" if args.scale else "--identification"
        warn_unused(unused, "--invariance uses markers and prints no estimates")
    options = _model_options(args, spec, inputs) | _fit_options(args)
    invariance = measurement_invariance(spec, inputs.data, inputs.group, **options)
    print(invariance)
    if args.report:
        configural = _for_output(args, invariance.results["configural"], notes)
        replace(invariance, results={"configural": configural}).write(args.report)
    return list(invariance.results.values())


def run(args: argparse.Namespace) -> bool:
    """Read, fit, print and write. Returns whether every fit converged and is identified."""
    check_outputs(args)
    with recorded_warnings() as notes:
        specs = args.specs = [read_model(path) for path in (args.model, args.compare) if path]
        columns = [x for spec in specs for x in (*spec.observed, *spec.parsed.varying_by("data"))]
        inputs = read_inputs(args, list(dict.fromkeys(columns)))
    if args.invariance:
        return all(result.is_regular for result in _invariance(args, specs[0], inputs, notes))
    results = [_result(args, spec, inputs, notes) for spec in specs]
    is_regular = all(result.is_regular for result in results)
    put_out(args, results[0], inputs, results[1] if args.compare else None)
    return is_regular

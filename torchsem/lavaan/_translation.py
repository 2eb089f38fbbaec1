"""Translating a call of lavaan 0.6-14 into the arguments of `SEMModule` and of its `fit`.

`options` are lavaan's arguments throughout, with `_` for `.` in their names.
"""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_frame, frame_values, named_column
from torchsem._data.groups import labels_in
from torchsem._data.matrices import read_moments, variable_names
from torchsem._notes import Note, check_choice, listing, warn
from torchsem._spec.conventions import CONVENTIONS, check_names
from torchsem._spec.groups import GROUP_EQUAL
from torchsem._spec.model_spec import ModelSpec
from torchsem._wording import option, worded
from torchsem.errors import DataError, OptionError, OptionWarning
from torchsem.lavaan._estimation import ESTIMATION, estimation, has_varying_parameters
from torchsem.lavaan._idle import IDLE, without_fixed_variances, without_idle_options

# What `sem()` switches on and `lavaan()` does not.
AUTOMATIC = ("int_ov_free", *(name for name in CONVENTIONS if name.startswith("auto_")))
# Options that go straight to `fit`, with their names there.
_TO_FIT = {
    "cluster": "cluster",
    "sampling_weights": "weights",
    "bootstrap": "bootstrap",
    "seed": "seed",
    "iseed": "seed",
    "verbose": "progress",
    "aux": "auxiliary",
    "integration_ngh": "quadrature",
    # lavaan lacks these. They are accepted since torchsem's warnings advise them.
    "debias": "debias",
    "standardize": "standardize",
    "max_iterations": "max_iterations",
    "tolerance": "tolerance",
    "quadrature": "quadrature",
    "auxiliary": "auxiliary",
    "starts": "starts",
}
# Options that go straight to `SEMModule`. lavaan lacks those from "identification" on.
_TO_MODULE = (
    *(*CONVENTIONS, "group_equal", "group_partial"),
    *("identification", "moderators", "classes", "class_predictors"),
)
_SWITCHES = ("std_lv", "std_ov", "meanstructure", "sample_cov_rescale", "warn")
_OTHERS = (
    *("ordered", "constraints", "bounds", "group", "group_label"),
    *("sample_cov", "sample_mean", "sample_nobs", "version", "bad_marker_crit"),
)
# Options that are accepted only with this value.
_ONLY_AS = {"mimic": "lavaan", "likelihood": "normal", "auto_efa": True, "do_fit": True}
_BOUNDS = {"none": False, "pos.var": True, False: False, True: True}
_EQUAL_TOGETHER = {"intercepts", "thresholds"}  # With ordered items, each implies the other.
# The words of `group_equal` and of `rotation` that `SEMModule` spells differently.
_GROUP_EQUAL = {"composite.weights": ("composite.loadings",), "all": GROUP_EQUAL}
_ROTATIONS = {
    "none": "echelon",  # lavaan's unrotated loadings are triangular.
    "pst": "target",
    "target.strict": "target",
    "biquartimin": "bi-quartimin",
    "bigeomin": "bi-geomin",
}


class Call(NamedTuple):
    """One of lavaan's calls, as the arguments of `SEMModule` (`build`) and of its `fit`."""

    function: str  # "sem", "cfa", "growth" or "lavaan"
    spec: ModelSpec
    build: dict[str, Any]
    fit: dict[str, Any]
    notes: list[Note]
    std_ov: bool  # whether to fit to z-scores


def is_default(value: Any) -> bool:
    """Whether a value asks for lavaan's default: None, "default" or an empty string."""
    return value is None or (isinstance(value, str) and value in ("default", ""))


def _syntax(model: Any) -> Any:
    """The model syntax as one string, from a list of lines or a `ModelSpec`. Other values pass."""
    if isinstance(model, list | tuple):
        return "\n".join(model)
    return str(model) if isinstance(model, ModelSpec) else model


def translated(function: str, model: Any, data: Any, options: Mapping[str, Any]) -> Call:
    """Check the arguments of the lavaan call named `function`, and translate them into a `Call`."""
    known = [*_TO_MODULE, *ESTIMATION, *_TO_FIT, *_SWITCHES, *_OTHERS, *_ONLY_AS, *IDLE]
    check_names(f"{function}()", options, known)
    options = {name: value for name, value in options.items() if not is_default(value)}
    options, idle_notes = without_idle_options(options)
    for name in _ONLY_AS.keys() & options.keys():
        check_choice(name, options[name], (_ONLY_AS[name],))
    for name in _SWITCHES:
        check_choice(name, options.get(name, True), (True, False))
    constraints = options.get("constraints")
    spec = ModelSpec(
        _syntax(model) if constraints is None else f"{_syntax(model)}\n{_syntax(constraints)}"
    )
    ordered = _ordered(spec, data, options.get("ordered", ()))
    fit, notes = estimation(options, bool(ordered), spec.parsed)
    notes += idle_notes
    varies = has_varying_parameters(options, spec.parsed)
    parameterization = "theta" if "link" in options or varies else "delta"
    if ordered and options.get("parameterization", parameterization) != "theta":
        spec, variance_notes = without_fixed_variances(spec, ordered)
        notes += variance_notes
    fit |= {fit_name: options[name] for name, fit_name in _TO_FIT.items() if name in options}
    bounds = options.get("bounds", fit["estimator"].startswith("bw"))
    check_choice("bounds", bounds, tuple(_BOUNDS))
    is_two_stage_ml = fit["missing"] == "two_stage" and fit["estimator"] == "ml"
    fixed_x = options.get("fixed_x", not (is_two_stage_ml or spec.parsed.interactions))
    build = {
        "identification": "variance" if options.get("std_lv") else "marker",
        "bounds": _BOUNDS[bounds],
        "ordered": ordered,
        "fixed_x": fixed_x,
        "rotation_se": "bordered",
        "conditional_x": bool(ordered) and fixed_x,
    } | {name: options[name] for name in _TO_MODULE if name in options}
    if isinstance(rotation := build.get("rotation"), str):
        build["rotation"] = _ROTATIONS.get(rotation, rotation)
    if words := tied_words(options):
        implied = _EQUAL_TOGETHER if ordered and _EQUAL_TOGETHER & words else set()
        build["group_equal"] = sorted(words | implied)
    if isinstance(bootstrap := fit.get("bootstrap"), Mapping):
        check_names(option("bootstrap"), bootstrap, ["R"])
        fit["bootstrap"] = bootstrap.get("R")
    if "sample_cov" in options:
        if data is not None or options.get("std_ov"):
            sample_cov = worded("sample_cov=", "--cov")
            std_ov = worded("std_ov=", "--standardize")
            raise OptionError(f"{sample_cov} stands in for the data, and does not take {std_ov}.")
        layout, moments = _moments(spec, options, fit["estimator"])
        build = build | layout
        fit = fit | moments
    else:
        if data is None or options.keys() & {"sample_mean", "sample_nobs"}:
            raise DataError("Give either data, or sample_cov= with sample_nobs=.")
        data, build["groups"] = _grouped(data, options)
        if options.get("std_ov") and (spec.parsed.between or varies):
            std_ov = worded("std_ov=True", "--standardize")
            kind = "two levels" if spec.parsed.between else "data(), moderators or classes"
            raise OptionError(f"{std_ov} cannot be combined with {kind}.")
        fit |= {"data": data, "group": options.get("group")}
    is_promax = build.get("rotation", spec.parsed.rotation) == "promax"  # Its errors are exact.
    if spec.parsed.exploratory and "rotation_se" not in options and not is_promax:
        message = (
            "As in lavaan, the errors of an oblique rotation are approximate. "
            f"{option('rotation_se', 'delta')} gives the exact ones."
        )
        notes.append(Note(message, "approximate_rotation_se"))
    build["means"] = varies or _has_means(spec, options, build, fit)
    return Call(function, spec, build, fit, notes, options.get("std_ov", False))


def tied_words(options: Mapping[str, Any]) -> set[str]:
    """The kinds of parameter that `group_equal` constrains equal, as `SEMModule` spells them."""
    given = options.get("group_equal", ())
    words = [given] if isinstance(given, str) else given
    return {spelling for word in words for spelling in _GROUP_EQUAL.get(word, [word])}


def _ordered(spec: ModelSpec, data: Any, given: Any) -> list[str]:
    """The names of the ordered items, from lavaan's argument `ordered` (`given`) and the data.

    They are the variables that it names (all, if it is True), those with thresholds in the model,
    and ordered Categoricals. A predictor is never one.
    """
    frame = as_frame(data)
    predictors = spec.parsed.exogenous
    if isinstance(given, bool):
        given = [name for name in spec.observed if given and name not in predictors]
    names = {given} if isinstance(given, str) else set(given)
    if frame is not None:
        if unknown := names - {*frame.columns, *spec.observed}:
            raise DataError(
                f"{option('ordered')} names {listing(sorted(unknown))}, which the data lack."
            )
        names |= {name for name, kind in frame.dtypes.items() if getattr(kind, "ordered", False)}
    if numeric := [name for name in predictors if name in names]:
        warn(
            f"The ordered predictor {listing(numeric)} is used as a number, as in lavaan.",
            OptionWarning,
            "ordered_predictor",
            variables=numeric,
        )
    names |= spec.parsed.thresholded
    return [name for name in spec.observed if name in names and name not in predictors]


def _grouped(data: Any, options: Mapping[str, Any]) -> tuple[Any, Sequence[Any] | None]:
    """The data and the groups' labels, which are None without groups.

    As in lavaan, `group_label` orders the groups and may leave some out. Their rows are dropped
    here if `group` names a column.
    """
    if "group" not in options:
        if "group_label" in options:
            raise OptionError(f"group_label= needs {option('group')}.")
        return data, None
    if "group_label" not in options:
        return data, labels_in(data, options["group"])
    known = {str(label): label for label in labels_in(data, options["group"])}
    labels = [known.get(str(label), label) for label in options["group_label"]]
    if not isinstance(options["group"], str):
        return data, labels
    column = named_column(data, options["group"], "group")
    return as_frame(data)[column.isin(labels) | column.isna()], labels


def z_scores(call: Call) -> tuple[Any, tuple[Tensor, Tensor]]:
    """Standardise the data as lavaan's `std.ov` does: within each group, with divisor n − 1.

    Ordered items and fixed predictors are left alone. Returns the data, with the means and standard
    deviations that standardised them: (p,) for p variables, or (G, p) for G groups.
    """
    spec = call.spec
    build = call.build
    group = call.fit["group"]
    missing = call.fit["missing"]
    if (frame := as_frame(call.fit["data"])) is None:
        raise DataError("std_ov=True needs data with column names.")
    frame = frame.copy()
    ordered = build["ordered"]
    left_alone = {*ordered, *(spec.parsed.exogenous if build["fixed_x"] else ())}
    names = [name for name in spec.observed if name not in left_alone]
    values = frame_values(frame, spec.observed, ordered).astype(float)
    frame[names] = values[:, [spec.observed.index(name) for name in names]]
    used = frame[names].copy()
    used.loc[np.isnan(values).any(1) & (missing == "listwise")] = np.nan
    labels = named_column(frame, group, "group") if isinstance(group, str) else group
    by_group = used.groupby(np.zeros(len(frame)) if group is None else np.asarray(labels))
    frame[names] = (frame[names] - by_group.transform("mean")) / by_group.transform("std")

    def in_order(table: Any, otherwise: float) -> Tensor:
        """The table in the model's order, with `otherwise` for the variables left alone."""
        reordered = table.reindex(build["groups"]).reindex(
            columns=spec.observed, fill_value=otherwise
        )
        return torch.tensor(
            reordered.to_numpy().tolist(), dtype=torch.float64, device="cpu"
        ).squeeze(0)

    return frame, (in_order(by_group.mean(), 0.0), in_order(by_group.std(), 1.0))


def _in_order(by_group: Any, keys: list[Any], order: Any) -> Any:
    """The groups' values as a list in `order`, from a dict, or from a list ordered as `keys`."""
    if isinstance(by_group, Mapping):
        return [by_group[key] for key in order]
    if list(order) == keys or not isinstance(by_group, Sized) or len(by_group) != len(keys):
        return by_group
    by_place: Any = getattr(by_group, "iloc", by_group)
    return [by_place[keys.index(key)] for key in order]


def _moments(
    spec: ModelSpec, options: Mapping[str, Any], estimator: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `SEMModule` and of `fit` for a call that gives `sample_cov`.

    Several groups come as a list of matrices, or as a dict by label.
    """
    cov, mean, n = (options.get(f"sample_{name}") for name in ("cov", "mean", "nobs"))
    if n is None:
        raise DataError("sample_cov= needs sample_nobs=.")
    labels = options.get("group_label", list(cov) if isinstance(cov, Mapping) else None)
    if isinstance(cov, Mapping):
        # Labels that name the dict's own keys choose their order. Other labels rename them.
        keys = list(cov)
        order = labels if set(labels) == set(keys) else keys
        cov, mean, n = (_in_order(given, keys, order) for given in (cov, mean, n))
    observed = spec.observed if variable_names(cov) or variable_names(mean) else None
    matrices, mean = read_moments(cov, mean, spec.observed, torch.device("cpu"))
    if matrices.ndim == 3 and labels is None:
        labels = [f"Group {k + 1}" for k in range(len(matrices))]
    # lavaan takes the matrix to have divisor n − 1, and gives the likelihood the divisor n.
    if options.get("sample_cov_rescale", estimator not in ("gls", "uls", "dwls")):
        counts = matrices.new_tensor(np.asarray(n))
        if counts.shape == matrices.shape[:-2] and not options.get("debias"):
            matrices = matrices * ((counts - 1) / counts)[..., None, None]
    return {"groups": labels, "observed": observed}, {"cov": matrices, "mean": mean, "n": n}


def _has_means(
    spec: ModelSpec, options: Mapping[str, Any], build: Mapping[str, Any], fit: Mapping[str, Any]
) -> bool:
    """Whether the means are modelled: of necessity, on request, or by lavaan's default."""
    if (
        spec.parsed.needs_means(build["ordered"], tied_words(options))
        or fit["missing"] != "listwise"
    ):
        return True
    if "cov" in fit:
        return options.get("meanstructure", fit["mean"] is not None)
    return options.get("meanstructure", bool(build["groups"]) or "cluster" in fit)

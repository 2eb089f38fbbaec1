"""The defaults that lavaan 0.7 changed, in one table.

Every call is first translated as lavaan 0.6-14 would take it. With `version="0.7"`, each row of
`CHANGES` then alters that translation. Otherwise a row that would have altered it gives a note.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchsem._notes import Note, check_choice
from torchsem._wording import option
from torchsem.errors import OptionError
from torchsem.lavaan import _composites, _thresholds
from torchsem.lavaan._estimation import estimation
from torchsem.lavaan._translation import Call, is_default

_SPELLINGS = {"0.6": "0.6", "0.6-14": "0.6", "0.7": "0.7", "0.7-2": "0.7"}
# This default is not in `CHANGES`, since it needs the data's moments. `_markers` applies it.
BAD_MARKER_CRIT = {"0.6": 0.0, "0.7": 0.1}


class Change(NamedTuple):
    """One changed default.

    Attributes:
        apply: Takes a call and the user's arguments, and returns the call that 0.7 would make.
        what: Returns the rest of the sentence "lavaan 0.7 ...". It is a function, since options
            are named differently in Python and on the command line.
        matters: False for a call in which only fit indices would change.
    """

    apply: Callable[[Call, Mapping[str, Any]], Call]
    what: Callable[[], str]
    matters: Callable[[Call], bool] = lambda call: True


def _with_estimation(call: Call, options: Mapping[str, Any]) -> Call:
    """The call with its estimator, standard errors and test translated afresh from `options`."""
    arguments = estimation(options, bool(call.build["ordered"]), call.spec.parsed)[0]
    return call._replace(fit=call.fit | arguments)


def _robust_least_squares(call: Call, options: Mapping[str, Any]) -> Call:
    """Give ULS and DWLS the robust standard errors and tests that are 0.7's defaults."""
    is_plain = str(options.get("estimator")).lower() in ("uls", "dwls")
    if not is_plain or options.keys() & {"cluster", "sampling_weights"}:
        return call
    if call.build["ordered"]:
        return _with_estimation(call, {"se": "robust.sem", **options})
    if call.fit["estimator"] == "dwls":
        raise OptionError(
            f"{option('version', '0.7')} has {option('estimator', 'DWLS')} only for ordered items. "
            f"Use {option('estimator', 'WLSMV')}, or {option('version', '0.6')}."
        )
    kind = "adf" if call.fit["se"] == "sandwich" else "nt"
    defaults = {"se": "robust.sem.nt", "test": f"browne.residual.{kind}"}
    return _with_estimation(call, {**defaults, **options})


def _clustered_test_as_under_mlr(call: Call, options: Mapping[str, Any]) -> Call:
    """Scale the test for clustered data as MLR's is, and not by 0.6's variant.

    The two differ by the model's curvature, so a linear model such as a growth curve is left alone.
    """
    if call.fit["test"] != "yuan_bentler_h1":
        return call
    model = call.spec.parsed
    paths = [
        path for path in model.parameters.values() if path.op in ("=~", "~") and not path.has_number
    ]
    if all(path.op == "~" and path.rhs in model.exogenous for path in paths):
        return call
    return call._replace(fit=call.fit | {"test": "yuan_bentler"})


def _means_with_free_intercepts(call: Call, options: Mapping[str, Any]) -> Call:
    """Give `lavaan()` a mean structure if it is asked to free intercepts."""
    if call.function != "lavaan" or not (options.get("int_ov_free") or options.get("int_lv_free")):
        return call
    if "cov" in call.fit and call.fit["mean"] is None:  # There are no means to fit.
        return call
    return call._replace(build=call.build | {"means": True})


def _effect_coding_once(call: Call, options: Mapping[str, Any]) -> Call:
    """Apply effect coding of parameters that are equal across groups to the first group alone.

    This matters only with `group_partial`. Otherwise the equality constraints carry the first
    group's coding over to the others.
    """
    if not (options.get("effect_coding") and call.build.get("group_partial")):
        return call
    return call._replace(build={"effect_coding_once": True} | call.build)


def _zeros_of(target: Any) -> Any:
    """A rotation target with its zeros kept, and every other entry unspecified (NaN)."""
    if isinstance(target, Mapping):
        return {block: _zeros_of(matrix) for block, matrix in target.items()}
    if hasattr(target, "columns"):
        return target.where(target == 0)
    return np.where(np.asarray(target, dtype=float) == 0, 0.0, np.nan)


def _has_other_numbers(target: Any) -> bool:
    """Whether a rotation target has an entry that is neither 0 nor NaN."""
    if isinstance(target, Mapping):
        return any(map(_has_other_numbers, target.values()))
    try:
        return bool(np.nan_to_num(np.asarray(target, dtype=float)).any())
    except (TypeError, ValueError):  # The rotation's own check says what is wrong with it.
        return False


def _target_of_zeros(call: Call, options: Mapping[str, Any]) -> Call:
    """Rotate towards only the zeros of a target, unless a mask says which entries count."""
    rotation_args = {
        str(name).replace(".", "_"): value
        for name, value in dict(options.get("rotation_args", {})).items()
    }
    if (
        options.get("rotation") not in ("target", "pst")
        or rotation_args.get("target_mask") is not None
    ):
        return call
    if not _has_other_numbers(rotation_args.get("target")):
        return call
    rotation_args["target"] = _zeros_of(rotation_args["target"])
    return call._replace(build=call.build | {"rotation_args": rotation_args})


CHANGES = (
    Change(
        _thresholds.with_free_intercepts,
        lambda: (
            "leaves the later groups' intercepts free "
            f'unless {option("group_equal")} has "intercepts"'
        ),
    ),
    Change(
        _thresholds.with_fixed_binary_scales,
        lambda: (
            "keeps a binary item's scale fixed in every group "
            f'when {option("group_equal")} has "thresholds"'
        ),
    ),
    Change(
        _robust_least_squares,
        lambda: (
            f"has other defaults of {option('se')} and {option('test')} "
            f"for this {option('estimator')}"
        ),
    ),
    Change(
        _clustered_test_as_under_mlr,
        lambda: f"scales the test for {option('cluster')} as it does under MLR",
    ),
    Change(
        _means_with_free_intercepts,
        lambda: "models the means when int_ov_free= or int_lv_free= is set",
    ),
    Change(
        _effect_coding_once,
        lambda: "applies effect_coding= of what is tied to the first group alone",
    ),
    Change(_target_of_zeros, lambda: "aims rotation= at the target's zeros alone"),
    Change(
        _composites.with_first_weights, lambda: "fixes the first weight of a composite (<~) at 1"
    ),
    Change(
        _composites.checked,
        lambda: "lets a composite (<~) carry every covariance of its indicators",
    ),
    Change(
        _composites.with_modelled_indicators,
        lambda: (
            "does not take a composite's indicators as given, "
            f"which std_ov= and a scaled {option('test')} notice"
        ),
        lambda call: call.std_ov or call.fit["test"] not in ("chisq", "auto"),
    ),
)


def version_of(options: Mapping[str, Any]) -> str:
    """The version of lavaan that the options ask for: "0.6", the default, or "0.7"."""
    given = "0.6" if is_default(options.get("version")) else str(options["version"])
    check_choice("version", given, tuple(_SPELLINGS))
    return _SPELLINGS[given]


def note_on(what: str) -> Note:
    """The note that lavaan 0.7 would do otherwise. `what` completes "lavaan 0.7 ..."."""
    message = (
        f"This follows lavaan 0.6-14. lavaan 0.7 {what}; {option('version', '0.7')} follows it."
    )
    return Note(message, "lavaan_version_differs", change=what)


def _is_same(call: Call, other: Call) -> bool:
    """Whether `other` has the same model and arguments as `call`.

    `rotation_args` may hold arrays, so it counts as changed whenever it is another object.
    """

    def is_kept(before: Mapping[str, Any], after: Mapping[str, Any]) -> bool:
        changed = (name for name, value in after.items() if value is not before.get(name))
        return all(name != "rotation_args" and after[name] == before.get(name) for name in changed)

    is_same_syntax = other.spec is call.spec or str(other.spec) == str(call.spec)
    return is_same_syntax and is_kept(call.build, other.build) and is_kept(call.fit, other.fit)


def for_version(call: Call, given: Mapping[str, Any]) -> Call:
    """The call with 0.7's changes applied, or under 0.6 with a note for each that would matter."""
    options = {name: value for name, value in given.items() if not is_default(value)}
    if version_of(options) == "0.7":
        for change in CHANGES:
            call = change.apply(call, options)
        return call
    notes = list(call.notes)
    for change in (change for change in CHANGES if change.matters(call)):
        try:
            if not _is_same(call, change.apply(call, options)):
                notes.append(note_on(change.what()))
        except OptionError:  # This call is refused under 0.7, so the note does not advise it.
            what = change.what()
            message = f"This follows lavaan 0.6-14. lavaan 0.7 {what}."
            notes.append(Note(message, "lavaan_version_differs", change=what))
    return call._replace(notes=notes)

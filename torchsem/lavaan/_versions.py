"""The defaults that lavaan 0.7 changed, in one table.

Every call is first translated as lavaan 0.6-14 would take it. With `version="0.7"`, each row of
`CHANGES` then alters that translation. Otherwise a row that would have altered it gives a note.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchsem._notes import Note, check_choice
from torchsem.errors import OptionError
from torchsem.lavaan import _composites, _thresholds
from torchsem.lavaan._estimation import estimation
from torchsem.lavaan._translation import Call, is_default

_SPELLINGS = {"0.6": "0.6", "0.6-14": "0.6", "0.7": "0.7", "0.7-2": "0.7"}
BAD_MARKER_CRIT = {"0.6": 0.0, "0.7": 0.1}  # It needs the data's moments; `_markers` applies it.


class Change(NamedTuple):
    """One changed default.

    Attributes:
        apply: From a call and the user's arguments, the call that 0.7 would make.
        what: Completes the sentence "lavaan 0.7 ...".
        matters: False for a call in which only fit indices would change.
    """

    apply: Callable[[Call, Mapping[str, Any]], Call]
    what: str
    matters: Callable[[Call], bool] = lambda call: True


def _with_estimation(call: Call, options: Mapping[str, Any]) -> Call:
    found = estimation(options, bool(call.build["ordered"]), call.spec.parsed)[0]
    return call._replace(fit=call.fit | found)


def _robust_least_squares(call: Call, options: Mapping[str, Any]) -> Call:
    is_plain = str(options.get("estimator")).lower() in ("uls", "dwls")
    if not is_plain or options.keys() & {"cluster", "sampling_weights"}:
        return call
    if call.build["ordered"]:
        return _with_estimation(call, {"se": "robust.sem", **options})
    if call.fit["estimator"] == "dwls":
        raise OptionError(
            'version="0.7" has estimator="DWLS" only for ordered items. Use estimator="WLSMV", '
            'or version="0.6".'
        )
    kind = "adf" if call.fit["se"] == "sandwich" else "nt"
    defaults = {"se": "robust.sem.nt", "test": f"browne.residual.{kind}"}
    return _with_estimation(call, {**defaults, **options})


def _clustered_test_as_under_mlr(call: Call, options: Mapping[str, Any]) -> Call:
    """The two differ by the model's curvature, which a linear one such as a growth curve lacks."""
    if call.fit["test"] != "yuan_bentler_h1":
        return call
    model = call.spec.parsed
    paths = [m for m in model.parameters.values() if m.op in ("=~", "~") and not m.has_number]
    if all(m.op == "~" and m.rhs in model.exogenous for m in paths):
        return call
    return call._replace(fit=call.fit | {"test": "yuan_bentler"})


def _means_with_free_intercepts(call: Call, options: Mapping[str, Any]) -> Call:
    if call.function != "lavaan" or not (options.get("int_ov_free") or options.get("int_lv_free")):
        return call
    if "cov" in call.fit and call.fit["mean"] is None:  # There are no means to fit.
        return call
    return call._replace(build=call.build | {"means": True})


def _effect_coding_once(call: Call, options: Mapping[str, Any]) -> Call:
    """Without exemptions from the ties, the later groups' codings follow from the first's."""
    if not (options.get("effect_coding") and call.build.get("group_partial")):
        return call
    return call._replace(build={"effect_coding_once": True} | call.build)


def _zeros_of(target: Any) -> Any:
    if isinstance(target, Mapping):
        return {block: _zeros_of(each) for block, each in target.items()}
    if hasattr(target, "columns"):
        return target.where(target == 0)
    return np.where(np.asarray(target, dtype=float) == 0, 0.0, np.nan)


def _has_other_numbers(target: Any) -> bool:
    if isinstance(target, Mapping):
        return any(map(_has_other_numbers, target.values()))
    try:
        return bool(np.nan_to_num(np.asarray(target, dtype=float)).any())
    except (TypeError, ValueError):  # The rotation's own check says what is wrong with it.
        return False


def _target_of_zeros(call: Call, options: Mapping[str, Any]) -> Call:
    given = {str(k).replace(".", "_"): x for k, x in dict(options.get("rotation_args", {})).items()}
    if options.get("rotation") not in ("target", "pst") or given.get("target_mask") is not None:
        return call
    if not _has_other_numbers(given.get("target")):
        return call
    given["target"] = _zeros_of(given["target"])
    return call._replace(build=call.build | {"rotation_args": given})


CHANGES = (
    Change(
        _thresholds.with_free_intercepts,
        'leaves the later groups\' intercepts free unless group_equal= has "intercepts"',
    ),
    Change(
        _thresholds.with_fixed_binary_scales,
        'keeps a binary item\'s scale fixed in every group when group_equal= has "thresholds"',
    ),
    Change(_robust_least_squares, "has other defaults of se= and test= for this estimator="),
    Change(_clustered_test_as_under_mlr, "scales the test for cluster= as it does under MLR"),
    Change(
        _means_with_free_intercepts, "models the means when int_ov_free= or int_lv_free= is set"
    ),
    Change(_effect_coding_once, "applies effect_coding= of what is tied to the first group alone"),
    Change(_target_of_zeros, "aims rotation= at the target's zeros alone"),
    Change(_composites.with_first_weights, "fixes the first weight of a composite (<~) at 1"),
    Change(_composites.checked, "lets a composite (<~) carry every covariance of its indicators"),
    Change(
        _composites.with_modelled_indicators,
        "does not take a composite's indicators as given, which std_ov= and a scaled test= notice",
        lambda call: call.std_ov or call.fit["test"] not in ("chisq", "auto"),
    ),
)


def version_of(options: Mapping[str, Any]) -> str:
    given = "0.6" if is_default(options.get("version")) else str(options["version"])
    check_choice("version", given, tuple(_SPELLINGS))
    return _SPELLINGS[given]


def note_on(what: str) -> Note:
    return Note(f'This follows lavaan 0.6-14. lavaan 0.7 {what}; version="0.7" follows it.')


def _is_same(call: Call, other: Call) -> bool:
    def is_kept(before: Mapping[str, Any], after: Mapping[str, Any]) -> bool:
        changed = (name for name, value in after.items() if value is not before.get(name))
        return all(name != "rotation_args" and after[name] == before.get(name) for name in changed)

    is_same_text = other.spec is call.spec or str(other.spec) == str(call.spec)
    return is_same_text and is_kept(call.build, other.build) and is_kept(call.fit, other.fit)


def for_version(call: Call, given: Mapping[str, Any]) -> Call:
    """The call as the chosen version makes it."""
    options = {name: value for name, value in given.items() if not is_default(value)}
    if version_of(options) == "0.7":
        for change in CHANGES:
            call = change.apply(call, options)
        return call
    notes = list(call.notes)
    for change in (change for change in CHANGES if change.matters(call)):
        try:
            if not _is_same(call, change.apply(call, options)):
                notes.append(note_on(change.what))
        except OptionError:
            notes.append(Note(f"This follows lavaan 0.6-14. lavaan 0.7 {change.what}."))
    return call._replace(notes=notes)

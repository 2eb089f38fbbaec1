"""The library's messages name Python's arguments. The command's name its flags."""

import re

_VALUED = (
    *("estimator", "solver", "alpha", "missing", "se", "test", "bootstrap", "seed", "scale"),
    *("group", "groups", "group_equal", "group_partial", "ordered", "identification", "n"),
    *("weights", "cluster", "encoding", "delimiter", "decimal", "sheet", "names", "cov"),
    *("answers", "version"),
)
_SWITCHES = {
    "standardize=True": "--standardize",
    "debias=True": "--debias",
    "stars=True": "--stars",
    "means=True": "--means",
    "means=False": "--no-means",
    "bounds=False": "--no-bounds",
    "bounds=True": "--bounds",
    "raise max_iterations": "raise --max-iterations",
    "se=None": "--se none",
    "as a missing code": "with --na",
    "fixed_x=False": "--set fixed_x=false",
    "bad_marker_crit=0": "--set bad_marker_crit=0",
    'rotation_se="delta"': "--set rotation_se=delta",
}
_ARGUMENT = re.compile(rf"""(?<![\w'"-])({"|".join(_VALUED)})=(?!=)(?:["']([\w.]+)["']|(\w+))?""")


def with_flags(message: str) -> str:
    for argument, flag in _SWITCHES.items():
        message = message.replace(argument, flag)
    message = message.replace("groups=[", "groups= [")  # The list is no part of the flag.
    return _ARGUMENT.sub(
        lambda m: f"--{m[1].replace('_', '-')} {m[2] or m[3] or ''}".strip(), message
    )

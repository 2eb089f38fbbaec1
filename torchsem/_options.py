"""The values that options take. Signatures, checks and the command line all read them here.

Nothing in this file imports torch or NumPy.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, get_args

from torchsem.errors import OptionError

EstimatorName = Literal["bw", "bw_scaled", "dwls", "gls", "ml", "mml", "uls", "mdsem_alpha"]
Solver = Literal["lbfgs", "alternating"]
StandardErrors = Literal[
    "auto",
    "sandwich",
    "sandwich_sample",
    "huber_white",
    "normal",
    "normal_sample",
    "observed",
    "naive",
    "bootstrap",
]
FitTest = Literal[
    "auto",
    "residual",
    "chisq",
    "scaled",
    "satorra_bentler",
    "scaled_shifted",
    "browne",
    "browne_adf",
    "yuan_bentler",
    "yuan_bentler_h1",
    "bollen_stine",
    "naive",
]
MissingValues = Literal["listwise", "two_stage", "fiml", "pairwise"]
Identification = Literal["auto", "variance", "marker"]
Scale = Literal["raw", "latent", "all"]
Interval = Literal["auto", "normal", "percentile", "bca", "monte_carlo"]
LinearScoreMethod = Literal["regression", "bartlett"]
ScoreMethod = Literal[LinearScoreMethod, "mdsem"]
PenaltyName = Literal["lasso", "mcp", "ridge"]
LinkName = Literal["probit", "logit"]
Parameterization = Literal["delta", "theta"]
RotationName = Literal[
    "geomin",
    "varimax",
    "quartimax",
    "quartimin",
    "oblimin",
    "promax",
    "target",
    "bifactor",
    "bi-quartimin",
    "bi-geomin",
    "none",
    "echelon",
]
RotationErrors = Literal["delta", "bordered"]


class ConventionArguments(TypedDict, total=False):
    """The further keywords of `SEMModule`. `_spec.conventions.Conventions` has their defaults."""

    fixed_x: bool
    conditional_x: bool
    link: LinkName | None
    parameterization: Parameterization
    effect_coding: bool | str | Sequence[str]
    effect_coding_once: bool
    orthogonal: bool
    orthogonal_x: bool
    orthogonal_y: bool
    int_ov_free: bool
    int_lv_free: bool
    auto_fix_first: bool
    auto_fix_single: bool
    auto_var: bool
    auto_cov_lv_x: bool
    auto_cov_y: bool
    auto_th: bool
    auto_delta: bool
    rotation: RotationName
    rotation_se: RotationErrors
    rotation_args: Mapping[str, Any]


def choices(alias: Any) -> tuple[Any, ...]:
    """The values of one of the `Literal` aliases above."""
    return get_args(alias)


def plain(value: Any) -> Any:
    """A NumPy scalar, such as `np.True_`, as Python's own. Anything else stays as it is."""
    is_numpy_scalar = type(value).__module__ == "numpy" and getattr(value, "shape", None) == ()
    return value.item() if is_numpy_scalar else value


def as_flag(name: str, value: Any) -> bool:
    """An option that is on or off. 0, 1 and None pass, but a word such as "no" is an error."""
    if isinstance(value, str) or value not in (True, False, None):
        raise OptionError(f"{name}={value!r} is not one of True, False.")
    return bool(value)


def as_optional_flag(name: str, value: Any) -> bool | None:
    """The same, where None leaves the choice to the library."""
    return None if value is None else as_flag(name, value)

"""The switches that decide what model syntax leaves unsaid, such as which factors covary.

Their names are lavaan's with underscores for dots, and their defaults are those of lavaan's
`sem()`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from torchsem._notes import check_choice, check_count, suggestion
from torchsem._options import (
    LinkName,
    Parameterization,
    RotationErrors,
    RotationName,
    choices,
    plain,
)
from torchsem._wording import option
from torchsem.errors import OptionError

BIFACTOR_ROTATIONS = ("bifactor", "bi-quartimin", "bi-geomin")
_ALWAYS_ORTHOGONAL = ("none", "echelon", "varimax", "quartimax", "bifactor")
ROTATIONS = choices(RotationName)
# The variances of the standard normal and logistic distributions. With its link's as its residual
# variance, an item's loading is its slope in item response theory.
RESIDUAL_VARIANCES = {"probit": 1.0, "logit": math.pi**2 / 3}


@dataclass(frozen=True)
class RotationOptions:
    """The options of a factor rotation, as in lavaan's `rotation.args`."""

    orthogonal: bool | None = None  # By default a rotation is oblique if it can be.
    row_weights: str = "default"  # Kaiser's for varimax and promax, and otherwise none.
    std_ov: bool = True  # Rotate the standardised loadings.
    geomin_epsilon: float = 0.001  # Added to the squared loadings in the geomin criterion.
    rstarts: int = 30  # The number of random starts.
    target: Any = field(default=None, compare=False)  # (items, factors), with NaN for any loading
    target_mask: Any = field(default=None, compare=False)  # 0 where the target does not count
    promax_kappa: float = 4  # The power to which promax raises the varimax loadings.

    def __post_init__(self) -> None:
        check_choice("orthogonal", self.orthogonal, (None, True, False))
        check_choice("row_weights", self.row_weights, ("default", "none", "kaiser"))
        check_choice("std_ov", self.std_ov, (True, False))
        check_count("rstarts", self.rstarts, 0)
        if not (isinstance(self.geomin_epsilon, float | int) and self.geomin_epsilon > 0):
            raise OptionError(f"geomin_epsilon must be above 0, not {self.geomin_epsilon!r}.")
        if not (isinstance(self.promax_kappa, float | int) and 1 < self.promax_kappa < math.inf):
            raise OptionError(f"promax_kappa must be above 1, not {self.promax_kappa!r}.")


@dataclass(frozen=True)
class Conventions:
    """The switches, checked when they are given. `understood` applies most of them.

    Attributes:
        fixed_x: Treat the exogenous observed predictors' moments as known.
        conditional_x: Model the ordered items' moments given those predictors.
        link: The distribution of the ordered items' residuals. Giving it puts the items on the
            scale of item response theory: "theta" becomes the default, and residual variances are
            fixed in every group. Without it they are normal, as under "probit".
        parameterization: Whether an ordered item's scale factor ("delta") or its residual variance
            ("theta") is the parameter. The other is derived from it.
        effect_coding: "loadings", "intercepts", or True for both. Each factor's loadings then
            average 1, and its items' intercepts 0.
        effect_coding_once: Code only the first group, for what `group_equal` makes equal.
        orthogonal, orthogonal_x, orthogonal_y: Fix unwritten covariances at 0 among all factors,
            among the exogenous ones, or among the others.
        int_ov_free, int_lv_free: Free the intercepts of observed variables, and of factors.
        auto_fix_first: Fix each factor's first loading at 1, under marker identification.
        auto_fix_single: Fix the residual variance of a factor's only indicator at 0.
        auto_var: Free the variances that the syntax does not name.
        auto_cov_lv_x: Let the exogenous factors covary.
        auto_cov_y: Let the residuals of outcomes that predict nothing covary.
        auto_th: Add the thresholds that the syntax does not name.
        auto_delta: Free the scale factors in later groups, if the thresholds are equal.
        rotation: The criterion that rotates exploratory blocks.
        rotation_se: How standard errors allow for the rotation; see `Rotation.bordered`.
        rotation_args: The fields of `RotationOptions`, spelt with dots or underscores.
    """

    fixed_x: bool = False
    conditional_x: bool = False
    link: LinkName | None = None
    parameterization: Parameterization = "delta"
    effect_coding: bool | str | Sequence[str] = False
    effect_coding_once: bool = False
    orthogonal: bool = False
    orthogonal_x: bool = False
    orthogonal_y: bool = False
    int_ov_free: bool = True
    int_lv_free: bool = False
    auto_fix_first: bool = True
    auto_fix_single: bool = True
    auto_var: bool = True
    auto_cov_lv_x: bool = True
    auto_cov_y: bool = True
    auto_th: bool = True
    auto_delta: bool = True
    rotation: RotationName = "geomin"
    rotation_se: RotationErrors = "delta"
    rotation_args: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for switch in fields(self):
            if switch.type is bool:
                check_choice(switch.name, getattr(self, switch.name), (True, False))
        check_choice("link", self.link, (None, *choices(LinkName)))
        check_choice("parameterization", self.parameterization, choices(Parameterization))
        check_choice("rotation", self.rotation, ROTATIONS)
        check_choice("rotation_se", self.rotation_se, choices(RotationErrors))
        for word in self.effect_coded:
            check_choice("effect_coding", word, ("loadings", "intercepts"))
        options = self.rotation_options
        if self.rotation in _ALWAYS_ORTHOGONAL and options.orthogonal is False:
            raise OptionError(
                f"{option('rotation', self.rotation)} is orthogonal; "
                '"geomin" and "bi-geomin" are oblique.'
            )
        if self.rotation == "promax" and self.rotates_orthogonally:
            raise OptionError(
                f'{option("rotation", "promax")} is oblique; "varimax" is its orthogonal form.'
            )
        has_target = options.target is not None or options.target_mask is not None
        if (options.target is None) if self.rotation == "target" else has_target:
            raise OptionError(
                'rotation="target" and rotation_args={"target": matrix} go together; each needs '
                "the other."
            )

    @property
    def effect_coded(self) -> tuple[str, ...]:
        """Which of "loadings" and "intercepts" are effect-coded."""
        if isinstance(self.effect_coding, bool):
            return ("loadings", "intercepts") * self.effect_coding
        words = self.effect_coding
        return (words,) if isinstance(words, str) else tuple(words)

    @cached_property
    def rotation_options(self) -> RotationOptions:
        given = {
            str(name).replace(".", "_"): plain(value)
            for name, value in dict(self.rotation_args).items()
        }
        check_names("rotation_args", given, [declared.name for declared in fields(RotationOptions)])
        return RotationOptions(**given)

    @property
    def rotates_orthogonally(self) -> bool:
        return (
            self.rotation in _ALWAYS_ORTHOGONAL
            or self.orthogonal
            or bool(self.rotation_options.orthogonal)
        )


CONVENTIONS = tuple(switch.name for switch in fields(Conventions))


_FOR_COUNTS = ("count", "counts", "family")  # Other programs' options for outcomes that are counts.


def check_names(owner: str, given: Mapping[str, Any], known: Sequence[str]) -> None:
    """Raise `OptionError` if `given` has a key that is not `known`. `owner` takes the options."""
    for name in given:
        if name in _FOR_COUNTS:
            raise OptionError(f"{owner} has no {name}=. Counts and the like are not supported.")
        if name not in known:
            raise OptionError(f"{owner} does not support {name}=.{suggestion(name, known)}")

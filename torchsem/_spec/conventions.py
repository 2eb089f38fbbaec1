"""What a model text leaves unsaid. The names are lavaan's, and the defaults those of `sem()`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from torchsem._notes import check_choice, check_count, suggestion
from torchsem._options import Parameterization, RotationErrors, RotationName, choices, plain
from torchsem.errors import OptionError

BIFACTOR_ROTATIONS = ("bifactor", "bi-quartimin", "bi-geomin")
_ALWAYS_ORTHOGONAL = ("none", "echelon", "varimax", "bifactor")
ROTATIONS = choices(RotationName)


@dataclass(frozen=True)
class RotationOptions:
    """lavaan's `rotation.args`."""

    orthogonal: bool | None = None  # By default a rotation is oblique if it can be.
    row_weights: str = "default"  # Kaiser's for varimax, and otherwise none.
    std_ov: bool = True  # Rotate the standardised loadings.
    geomin_epsilon: float = 0.001
    rstarts: int = 30
    target: Any = field(default=None, compare=False)  # (items, factors), with NaN for any loading
    target_mask: Any = field(default=None, compare=False)  # 0 where the target does not count

    def __post_init__(self) -> None:
        check_choice("orthogonal", self.orthogonal, (None, True, False))
        check_choice("row_weights", self.row_weights, ("default", "none", "kaiser"))
        check_choice("std_ov", self.std_ov, (True, False))
        check_count("rstarts", self.rstarts, 0)
        if not (isinstance(self.geomin_epsilon, float | int) and self.geomin_epsilon > 0):
            raise OptionError(f"geomin_epsilon must be above 0, not {self.geomin_epsilon!r}.")


@dataclass(frozen=True)
class Conventions:
    fixed_x: bool = False
    conditional_x: bool = False
    parameterization: Parameterization = "delta"
    effect_coding: bool | str | Sequence[str] = False
    effect_coding_once: bool = False  # What `group_equal` ties is coded in the first group alone.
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
        for each in fields(self):
            if each.type is bool:
                check_choice(each.name, getattr(self, each.name), (True, False))
        check_choice("parameterization", self.parameterization, choices(Parameterization))
        check_choice("rotation", self.rotation, ROTATIONS)
        check_choice("rotation_se", self.rotation_se, choices(RotationErrors))
        for word in self.effect_coded:
            check_choice("effect_coding", word, ("loadings", "intercepts"))
        options = self.rotation_options
        if self.rotation in _ALWAYS_ORTHOGONAL and options.orthogonal is False:
            raise OptionError(
                f'rotation={self.rotation!r} is orthogonal; "geomin" and "bi-geomin" are oblique.'
            )
        has_target = options.target is not None or options.target_mask is not None
        if (options.target is None) if self.rotation == "target" else has_target:
            raise OptionError(
                'rotation="target" and rotation_args={"target": matrix} go together; each needs '
                "the other."
            )

    @property
    def effect_coded(self) -> tuple[str, ...]:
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
        check_names("rotation_args", given, [each.name for each in fields(RotationOptions)])
        return RotationOptions(**given)

    @property
    def rotates_orthogonally(self) -> bool:
        return (
            self.rotation in _ALWAYS_ORTHOGONAL
            or self.orthogonal
            or bool(self.rotation_options.orthogonal)
        )


CONVENTIONS = tuple(each.name for each in fields(Conventions))


NOT_OF_COVARIANCES = "are not models of a covariance matrix, and are not supported."
_BEYOND = {
    **dict.fromkeys(("count", "counts", "family", "link"), "Counts and other such outcomes"),
    **dict.fromkeys(("classes", "mixture"), "Mixtures"),
    **dict.fromkeys(("random", "random_slopes"), "Random slopes"),
}


def check_names(owner: str, given: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in given:
        if name in _BEYOND:
            raise OptionError(f"{owner} has no {name}=. {_BEYOND[name]} {NOT_OF_COVARIANCES}")
        if name not in known:
            raise OptionError(f"{owner} does not support {name}=.{suggestion(name, known)}")

"""When two numbers count as the same."""

import math

# torchsem stops within 1e-6 of the solution in standardised moments. Large variances, and
# statistics that are n times a loss, magnify that.
ABSOLUTE = 2e-5
RELATIVE = 1e-4
# A log-likelihood is in the thousands, so the relative tolerance would hide a whole unit of χ².
LIKELIHOOD_KEYS = ("logl", "aic", "bic")
LIKELIHOOD_ABSOLUTE = 1e-3


def is_close(ours: float, theirs: float, slack: float = 0.0) -> bool:
    """`slack` is a further relative gap that a deliberate difference accounts for."""
    return abs(ours - theirs) <= ABSOLUTE + (RELATIVE + slack) * abs(theirs)


def agree(output: str, key: str, ours: float | None, theirs: float | None) -> bool:
    """`ours` is None if torchsem lacks the key, and `theirs` if lavaan gives NA."""
    if ours is None:
        return False
    if theirs is None:
        return math.isnan(ours)
    if math.isnan(ours) and output.endswith("errors"):
        return is_close(0.0, theirs)  # A fixed value has no error in torchsem, and 0 in lavaan.
    if key in LIKELIHOOD_KEYS:
        return abs(ours - theirs) <= LIKELIHOOD_ABSOLUTE
    return is_close(ours, theirs)

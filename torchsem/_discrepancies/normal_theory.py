"""What maximum likelihood (ML) and generalised least squares (GLS) share.

Both weigh the residual moments by the inverse of their sampling covariance for complete normal
data. For such data they are efficient, and need no robust standard errors or scaled test.
"""

from torchsem._discrepancies.base import ZeroAtFit


class NormalTheory(ZeroAtFit):
    """The base class of ML and GLS, which chooses their default standard errors and test."""

    depends_on_units = False
    defines_indices = True

    @property
    def is_efficient(self) -> bool:
        return self.sample.is_complete

    def default_errors(self) -> str:
        return "huber_white" if self.sample.needs_robust_errors else "normal"

    def default_test(self, robust: bool) -> str:
        robust = robust or self.sample.needs_robust_errors
        return "chisq" if self.is_efficient and not robust else "scaled"

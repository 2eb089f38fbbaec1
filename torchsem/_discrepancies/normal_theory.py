"""What ML and GLS share: a W that is Γ⁻¹ for complete normal data."""

from torchsem._discrepancies.base import ZeroAtFit


class NormalTheory(ZeroAtFit):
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

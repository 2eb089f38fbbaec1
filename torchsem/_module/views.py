"""The model's names and matrices, as a user reads them."""

from torch import Tensor

from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import diagonal
from torchsem._module.parameters import ModelParameters


class ModelViews(ModelParameters):
    """With groups, each matrix has a leading dimension for them."""

    @property
    def observed(self) -> list[str]:
        """Names, in the order of Σ's rows."""
        return list(self.structure.table.observed)

    @property
    def columns(self) -> list[str]:
        """Names, in the order of a tensor's columns.

        They are `observed`, unless the model has two levels or a latent interaction.
        """
        return list(self.structure.table.columns)

    @property
    def factors(self) -> list[str]:
        """Names, in the order of Λ's columns."""
        return list(self.structure.table.factors)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ's elements."""
        return self.structure.table.parameter_names

    @property
    def theta(self) -> Tensor:
        """The free parameters, (q,)."""
        return self.working_theta().to(answer_dtype(self.raw_uniqueness))

    @property
    def loadings(self) -> Tensor:
        """Λ, (p, r): the direct effect of each factor on each observed variable."""
        m, count = self.matrices(), len(self.structure.table.factors)
        through_paths = m.paths[..., :count, count:].mT
        return self._for_user(
            m.loadings[..., :count].index_add(-2, self.structure.dummy_factors, through_paths)
        )

    def _among_factors(self, matrix: Tensor) -> Tensor:
        count = len(self.structure.table.factors)
        return self._for_user(matrix[..., :count, :count])

    @property
    def paths(self) -> Tensor:
        """B, (r, r): `paths[i, j]` is the effect of factor i on factor j."""
        return self._among_factors(self.matrices().paths)

    @property
    def disturbance_cov(self) -> Tensor:
        """Ω, (r, r)."""
        return self._among_factors(self.matrices().disturbance_cov)

    @property
    def factor_cov(self) -> Tensor:
        """Φ, (r, r)."""
        return self._among_factors(self.matrices().factor_cov)

    @property
    def uniqueness(self) -> Tensor:
        """ψ, (p,): each observed variable's residual variance."""
        m, count = self.matrices(), len(self.structure.table.factors)
        own = diagonal(m.disturbance_cov)[..., count:]
        return self._for_user(m.uniqueness.index_add(-1, self.structure.dummy_factors, own))

    @property
    def residual_cov(self) -> Tensor:
        """Ψ, (p, p), which has `uniqueness` on its diagonal."""
        m, count = self.matrices(), len(self.structure.table.factors)
        own = m.loadings[..., count:]
        among = own @ m.disturbance_cov[..., count:, count:] @ own.mT
        return self._for_user(self.structure.with_residuals(among, m))

    @property
    def implied_mean(self) -> Tensor | None:
        """μ(θ), (p,), or None without a mean structure."""
        return self._for_user(self.matrices().means) if self.structure.table.means else None

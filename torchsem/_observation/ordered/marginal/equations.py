"""The ordered items' equations in a model, and the distribution of what they depend on.

    y*ⱼ = νⱼ + λⱼᵀw + sⱼεⱼ        the answer is the number of thresholds below y*ⱼ

w holds the P *parents*: the factors and continuous variables with a path to some item. εⱼ has the
link's standard distribution, and sⱼ is the residual's scale. Given a row's continuous values, w is
normal, and is written w = m + Lz for d standard normal variables z. There are k items.

`m` as an argument is one group's matrices, as `of_group` gives them, and ζ the disturbances. All
leading dimensions broadcast.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._distributions.joint import Joint
from torchsem._distributions.normal import FactorNormal
from torchsem._linalg.matrices import outer
from torchsem._linalg.structured.factor_cov import shared_matvec
from torchsem._notes import listing
from torchsem._observation.ordered.marginal.links import link_named
from torchsem._spec.table import ParameterTable, Row
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem.errors import OptionError

# This share of a parent's variance is added to what remains of it given the others. It keeps the
# derivatives of L finite where that is 0, and changes a log-likelihood by about as little.
_LEAST_REMAINDER = 1e-10


def dependence_fault(table: ParameterTable, row: Row) -> str:
    """Why a row would make the items dependent given the factors, or "" if it would not."""
    items = [name for name in (row.lhs, row.rhs) if name in table.ordered]
    if row.op == "~" and row.rhs in items:
        return (
            f"the ordered item {row.rhs} cannot predict {row.lhs}. If it is a covariate, leave it "
            "out of the ordered items"
        )
    if row.op == "~~" and row.lhs != row.rhs and items:
        return (
            f"the residual of {listing(items)} cannot covary. Write '{row.lhs} ~~ 0*{row.rhs}', "
            "and let a further factor hold what they share"
        )
    return ""


class Parents(NamedTuple):
    """The parents given the continuous values of some rows, and the disturbances likewise."""

    log_density: Tensor | float  # of the continuous values
    mean: Tensor  # m, (..., P)
    root: Tensor  # L, (..., P, d)
    disturbance_mean: Tensor
    disturbance_root: Tensor  # the covariance of ζ with z, (..., disturbances, d)
    disturbance_rest: Tensor  # the covariance of ζ given z too


class ItemEquations:
    """Reads the items' equations from a model's matrices.

    Attributes:
        parents: The parents' numbers among the structural variables, the factors first.
        latent_count: How many of them are factors.
        continuous: The places of the continuous variables among the observed ones.
        fault: Why the items are not independent given their parents, or "" if they are.
    """

    def __init__(self, structure: Structure) -> None:
        table, layout = structure.table, structure.layout
        self._structure = structure
        self.link = link_named(table.link)
        self.names = table.ordered
        faults = (dependence_fault(table, row) for row in table.listed_rows if not row.is_zero)
        self.fault = next(filter(None, faults), "")
        into_items = layout.is_path & np.isin(layout.first, layout.ordered)
        self.parents = np.unique(layout.inner[layout.second[into_items]]).tolist()
        self.latent_count = sum(parent < len(table.factors) for parent in self.parents)
        self.continuous = np.setdiff1d(np.arange(structure.p), layout.ordered).tolist()
        observed_parents = (layout.structural[j] for j in self.parents[self.latent_count :])
        self._parent_columns = [table.observed.index(name) for name in observed_parents]
        # An item that is regressed on something has its equation in that of its dummy factor.
        dummies = layout.inner[layout.ordered]
        self._has_dummy = structure.tensor(dummies >= 0) if (dummies >= 0).any() else None
        self._dummies = structure.tensor(dummies.clip(min=0))

    def require_independence(self, what: str) -> None:
        if self.fault:
            raise OptionError(
                f"{what} needs items that are independent given the factors, so {self.fault}."
            )

    def scaled(self, m: Matrices) -> tuple[Tensor, Tensor, Tensor]:
        """The items' intercepts ν and scales s, (..., k), and their slopes λ / s, (..., k, P)."""
        structure = self._structure
        items = structure.ordered_items
        intercepts = m.intercepts[..., items]
        slopes = m.loadings[..., items, :]
        if self._has_dummy is not None:
            intercepts = intercepts + m.factor_intercepts[..., self._dummies] * self._has_dummy
            slopes = torch.where(self._has_dummy[:, None], m.paths[..., self._dummies].mT, slopes)
        scales = (structure.residual_variances(m)[..., items] / self.link.variance).sqrt()
        return intercepts, scales, slopes[..., self.parents] / scales.unsqueeze(-1)

    def without_residuals(self, m: Matrices) -> Matrices:
        """The matrices with the items' residual variances set to 0."""
        structure = self._structure
        is_item = np.isin(structure.layout.structural, self.names)
        return structure.replaced(
            m,
            uniqueness=m.uniqueness.index_fill(-1, structure.ordered_items, 0),
            disturbance_cov=m.disturbance_cov * structure.tensor(~is_item),
        )

    def unknown_parents(self, rows: Tensor) -> list[int]:
        """The places among `parents` of the factors, and of variables that some row lacks."""
        return [*range(self.latent_count)] + [
            place
            for place, column in enumerate(self._parent_columns, self.latent_count)
            if is_opaque(rows) or rows[..., column].isnan().any()
        ]

    def given(
        self, m: Matrices, implied: Joint, normal: FactorNormal, rows: Tensor, unknown: list[int]
    ) -> Parents:
        """Condition on the continuous values of the rows, (..., p), whose distribution is `normal`.

        z has one element for each of the `unknown` parents.
        """
        prior = cov = implied.row_cov.core
        mean = prior.new_zeros(prior.shape[-1])
        log_density: Tensor | float = 0.0
        if self.continuous:
            marginal = normal.marginal(self.continuous)
            conditioned = marginal.given(rows[..., self.continuous])
            log_density = conditioned.log_density()
            mean = conditioned.inverse.factor_mean(conditioned.residual)
            cov = conditioned.inverse.factor_cov()
        effects = m.effects.mT[..., self.parents, :]
        effects = torch.nn.functional.pad(effects, (0, prior.shape[-1] - effects.shape[-1]))
        # These are the first steps of a Cholesky factorisation, one for each unknown parent.
        columns = []
        for place in unknown:
            effect = effects[..., place, :]
            with_parent = shared_matvec(cov, effect)
            least = _LEAST_REMAINDER * (shared_matvec(prior, effect) * effect).sum(-1, True)
            remainder = (with_parent * effect).sum(-1, True) + least
            columns.append(with_parent * torch.where(remainder == 0, 1, remainder).rsqrt())
            cov = cov - outer(columns[-1])
        root = torch.stack(torch.broadcast_tensors(*columns), -1) if columns else cov[..., :0]
        parent_mean = m.factor_means[..., self.parents] + shared_matvec(effects, mean)
        return Parents(log_density, parent_mean, effects @ root, mean, root, cov)

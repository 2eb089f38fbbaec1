"""`NormalLikelihood`: a likelihood that depends on θ only through each group's Σ and μ.

Σ and μ are the implied covariance matrix and means. Such a likelihood is also a discrepancy, so the
solver of the fits to sample moments can maximise it, with its restarts, its rotations and its mode
for wide models. Rough moments stand in for the sample's, and give only the start and the units.
"""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._discrepancies.base import Evaluation
from torchsem._discrepancies.fiml import RowDeviance
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.units import Units
from torchsem._linalg.structured.squares import dense
from torchsem._moments.likelihood import Deviance, RowLikelihood
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.derivatives.curvature import half_model_curvature
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.factor_scales import orient
from torchsem._structure.structure import Matrices, Structure
from torchsem._wording import option
from torchsem.errors import OptionError


class _OfModel(RowDeviance):
    """`RowDeviance`, computed by a likelihood that may use the form of the model's matrices."""

    def __init__(self, sample: Sample, likelihood: "NormalLikelihood") -> None:
        super().__init__(sample)
        self._likelihood = likelihood

    def evaluate_model(self, structure: Structure, m: Matrices) -> Evaluation:
        implied = structure.moments(m)
        return self.evaluation(implied, self._likelihood.deviance(structure, m, implied))

    def quick_loss(self, structure: Structure, theta: Tensor) -> Tensor | None:
        deviance = self._likelihood.quick_deviance(structure, theta)
        return None if deviance is None else deviance - self.saturated_deviance


class NormalLikelihood(Likelihood):
    """The base of FIML's likelihood and the two-level one. Their derivatives have closed forms."""

    needs_bounds = False
    estimates_predictors = True
    plain_errors = "normal"

    def __init__(self, structure: Structure, rows: Rows, units: Units) -> None:
        if not structure.has_means:
            raise OptionError(
                "Without a saturated model, the likelihood needs the variables' means. Build the "
                f"model with {option('means', True)}."
            )
        super().__init__(structure, rows, units)

    @property
    @abstractmethod
    def by_group(self) -> Sequence[RowLikelihood]:
        """Each group's likelihood as a function of Σ and μ.

        Unlike `of_part`, it is not conditional on any fixed predictors.
        """

    @abstractmethod
    def information_of_group(
        self, m: Matrices, jacobian: Jacobian, group: int, expected: bool
    ) -> Tensor:
        """ΔᵀWΔ for an average unit of one group, (E, E), in the entries of its Jacobian Δ.

        W is the observed or the `expected` information in Σ and μ. `m` and `jacobian` hold all the
        groups, for a batch of one.
        """

    def factored_deviance(self, structure: Structure, m: Matrices, group: int) -> Deviance | None:
        """One group's deviance from Σ's factor form, or None if the whole Σ is as quick."""
        return None

    def deviance(self, structure: Structure, m: Matrices, implied: Moments) -> Deviance:
        """Each group's mean deviance, with its gradients in the `implied` Σ and μ: (1, G, ...).

        The solver may pass another `structure` than this likelihood's, such as one with free
        scales.
        """
        return Deviance.of_groups(
            self.factored_deviance(structure, m, group)
            or of_group.deviance(*implied.select(slice(None), group).tensors())
            for group, of_group in enumerate(self.by_group)
        )

    def quick_deviance(self, structure: Structure, theta: Tensor) -> Tensor | None:
        """The groups' mean deviances, (1, G), as `Discrepancy.quick_loss` describes."""
        return None

    def solve(self, sample: Sample, settings: Settings, start: Tensor) -> Solution:
        """Minimise −2ℓ per unit from `start`, (q,).

        `sample` has the rough moments, and its stages have the likelihoods of `by_group`.
        """
        objective = Objective(self.structure, _OfModel(sample, self))
        if objective.floors is not None:
            self.floors = objective.floors, objective.discrepancy.least_uniqueness
        solution = minimise(objective, start[None], settings, lbfgs=True)
        return solution._replace(theta=solution.theta * orient(self.structure, solution.theta))

    def _of_all_groups(self, m: Matrices, jacobian: Jacobian, expected: bool) -> Tensor:
        """ΔᵀWΔ for all the units, in θ: (q, q)."""
        blocks = m.flat.new_empty(1, len(self.units.sizes), jacobian.width, jacobian.width)
        for group, size in enumerate(self.units.sizes):
            blocks[0, group] = size * self.information_of_group(m, jacobian, group, expected)
        return dense(jacobian.matrix_to_theta(blocks))[0]

    def information(self, theta: Tensor, every: int = 1) -> Tensor:
        structure = self.structure
        m = structure.matrices(theta[None])
        jacobian = structure.jacobian(m)
        _, in_cov, in_mean = self.deviance(structure, m, structure.moments(m))
        sizes = theta.new_tensor(self.units.sizes).unsqueeze(1)
        gradient = Moments(in_cov * sizes.unsqueeze(2), in_mean * sizes)
        total = self._of_all_groups(m, jacobian, expected=False)
        total += dense(half_model_curvature(structure, m, gradient, jacobian))[0]
        return (total + total.mT) / 2

    def expected_information(self, theta: Tensor) -> Tensor:
        m = self.structure.matrices(theta[None])
        return self._of_all_groups(m, self.structure.jacobian(m), expected=True)

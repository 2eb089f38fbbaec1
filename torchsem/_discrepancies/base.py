"""`Discrepancy`: the interface that solvers and inference use for every estimator.

An estimator minimises a function F of the sample moments and the moments that the model implies
(Browne, 1984). Shapes are for B data sets, each with G groups, n rows and p variables.

W, the weight, is half the Hessian of F in the implied moments at a perfect fit, so that F is near
rᵀWr for small residuals r. Δ is the Jacobian of the implied moments in the parameters, and Γ is n
times the sampling covariance of the sample moments. A metric is a positive definite stand-in for
half the Hessian, which a solver scales its steps by.
"""

import copy
import enum
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import AutodiffWeight, Weight
from torchsem._discrepancies.weights.spectral import normal_weight
from torchsem._linalg.distance.fixed_target import FixedTarget
from torchsem._moments.influence import Influence, SlopeRule
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError


class Accuracy(enum.Enum):
    """How near a metric must be to the curvature. The value is the relative error allowed."""

    ROUGH = math.inf  # to test convergence with
    PRECONDITIONER = 0.5  # to precondition the first steps
    NEWTON = 0.03  # to take Newton's steps with


class Evaluation(NamedTuple):
    """A discrepancy's value, gradient and metric at one set of implied moments."""

    value: Tensor  # (B, G); NaN where the implied moments are outside the domain
    gradient: Moments  # in the implied moments
    metric: Callable[[Accuracy], Weight]  # a positive weight near the curvature here


class Sensitivity(NamedTuple):
    """Each row's exact effect on the gradient of F, for standard errors that allow for misfit.

    That effect is `weight` applied to the row's value in `influence`, which has an entry for each
    group.
    """

    weight: Weight
    influence: tuple[Influence, ...] | None
    acts_on_moments: bool = True  # False if `influence` already holds gradients
    groups_are_random: bool = False  # Whether group sizes are random, as in lavaan's likelihoods.
    # For standardised data: the moments to rescale when finding how the estimates respond to the
    # estimated units. None stands for the sample's.
    rescaled: Moments | None = None


class Discrepancy:
    """An estimator: a function F(sample moments, implied moments) that a fit minimises.

    To make your own, define `loss` in a subclass and pass the class as `estimator=`. Autograd gives
    its gradient and its Hessian, and with those the standard errors and tests. `check_discrepancy`
    tests such a class. Only `name` and `loss` are stable; the other members serve the built-in
    estimators.

    Attributes:
        name: What results call the estimator. By default it is the class's name.

    Examples:
        >>> from torchsem import SEMModule
        >>> from torchsem.datasets import PAPER_MODEL, holzinger_swineford
        >>> class Frobenius(Discrepancy):
        ...     def loss(self, sample, implied):
        ...         cov, mean = sample.minus(implied)
        ...         value = cov.square().sum((-2, -1))
        ...         return value if mean is None else value + mean.square().sum(-1)
        >>> SEMModule(PAPER_MODEL).fit(holzinger_swineford(), estimator=Frobenius).status
        'converged'
    """

    name: ClassVar[str]
    ddof: ClassVar[int] = 0  # The sample covariance divides by n − ddof.
    # Whether `Evaluation.metric` stays far from the curvature, whatever accuracy is asked for.
    has_rough_metric: ClassVar[bool] = False
    # Whether the variables' units can cost precision, which a warning then reports.
    depends_on_units: ClassVar[bool] = True
    # The least uniqueness, as a share of its variable's variance, where `Objective.floors` applies.
    least_uniqueness: ClassVar[float] = 0.0
    # Whether it is the normal likelihood of the sample's moments, or that of its rows one by one.
    is_likelihood_of_moments: ClassVar[bool] = False
    is_likelihood_of_rows: ClassVar[bool] = False
    # Whether its information must be the full Hessian, since ΔᵀWΔ would not do.
    uses_observed_information: ClassVar[bool] = False
    # Whether the plain fit indices come from its own minimum, and not the likelihood's.
    defines_indices: ClassVar[bool] = False
    weighs_by_influence: ClassVar[bool] = False  # Its loss takes its weights from the rows.
    is_thread_safe: ClassVar[bool] = True
    can_be_debiased: ClassVar[bool] = False  # Whether it takes the option `debias`.

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        """F for each of B data sets and G groups, (B, G).

        It must be least where the two sets of moments are equal, and twice differentiable in both.
        Outside its domain it may give NaN or raise `LinAlgError`, and the solver steps back.

        Args:
            sample, implied: `cov` is (B, G, p, p), and `mean` is (B, G, m) or None. With ordered
                items, `mean` has their thresholds after the continuous variables' means.
        """
        raise NotImplementedError

    # Derivatives.

    def evaluate(self, implied: Moments) -> Evaluation:
        """F with its gradient and metric at the implied moments. By default autograd is used."""
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [x.clone().detach().requires_grad_() for x in implied.tensors()]
            value = self._loss_or_nan(Moments(*leaves))
            in_cov, *in_mean = torch.autograd.grad(value.sum(), leaves, allow_unused=True)
        if in_mean and in_mean[0] is None:
            raise OptionError("The model has means or thresholds, and this estimator ignores them.")
        gradient = Moments((in_cov + in_cov.mT) / 2, *in_mean)
        return Evaluation(value.detach(), gradient, lambda _: self._metric(implied))

    def evaluate_model(self, structure: Structure, m: Matrices) -> Evaluation:
        """`evaluate` at the moments that these matrices imply, whose form may make it faster."""
        return self.evaluate(structure.moments(m))

    def quick_loss(self, structure: Structure, theta: Tensor) -> Tensor | None:
        """The value at θ, (B, G), for autograd to differentiate once, or None.

        It is for a discrepancy that is quicker without its gradient in Σ, which a line search does
        not need.
        """
        return None

    def _loss_or_nan(self, implied: Moments) -> Tensor:
        """`loss`, with NaN for each data set in which it raises `LinAlgError`.

        A failed factorisation raises for the whole batch, so the data sets are then tried one by
        one. The NaN is computed from `implied`, so that autograd can still run.
        """
        sample = Moments(*(x.clone() for x in self.sample.moments.tensors()))
        try:
            return _checked_loss(self.loss(sample, implied), implied)
        except torch.linalg.LinAlgError:
            if len(sample.cov) == 1:
                return (
                    torch.stack([x.flatten(2).sum(2) for x in implied.tensors()]).sum(0) * torch.nan
                )
        indices = torch.arange(len(sample.cov), device=sample.cov.device).split(1)
        return torch.cat(
            [Discrepancy._loss_or_nan(self.select(k), implied.select(k)) for k in indices]
        )

    def _metric(self, implied: Moments) -> Weight:
        """The loss's own W; or ML's, if it has none, as with a sum of absolute values."""
        weight = self.weight(implied)
        try:
            usable = bool((weight.quadratic(self.sample.moments) > 0).all())
        except RuntimeError:
            usable = False
        return weight if usable else normal_weight(implied)

    @property
    def floor(self) -> Tensor:
        """The value at a perfect fit, (B,); NaN if there is none."""
        return self.loss(self.sample.moments, self.sample.moments) @ self.sample.shares

    def weight(self, at: Moments) -> Weight:
        """W, half the Hessian in the implied moments, if both sets of moments were `at`."""
        return AutodiffWeight(self.loss, at, at)

    def weight_of_model(
        self, structure: Structure, m: Matrices, jacobian: Jacobian, at: Moments
    ) -> Weight:
        """`weight` at the moments that these matrices imply, whose form may make it faster."""
        return self.weight(at)

    def curvature(self, implied: Moments) -> Weight:
        """Half the exact Hessian in the implied moments."""
        return AutodiffWeight(self.loss, self.sample.moments, implied)

    def sensitivity(self, implied: Moments) -> Sensitivity:
        """Each row's exact effect on the gradient, through the mixed second derivative of F."""
        exact = AutodiffWeight(self.loss, self.sample.moments, implied, mixed=True)
        return Sensitivity(exact, self.sample.influence_by(SlopeRule.EXACT))

    # The samples that an estimator takes.

    @classmethod
    def accepts(cls, sample: Sample) -> Tensor:
        """Which of a batch's usable data sets this estimator can fit, (B,)."""
        return torch.ones_like(sample.is_singular)

    @classmethod
    def prepared(cls, sample: Sample) -> Sample:
        """The sample after any repair that this estimator needs. Raises if it cannot be fitted."""
        return sample

    # Statistical theory.

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        """Each group's influence function for the moments, in the form this estimator uses."""
        return self.sample.influence

    @property
    def is_efficient(self) -> bool:
        """Whether W is Γ⁻¹ for normal data.

        nF is then asymptotically χ², and the inverse information is the estimates' covariance.
        """
        return False

    @property
    def is_likelihood(self) -> bool:
        return self.is_likelihood_of_moments or self.is_likelihood_of_rows

    @property
    def holds_predictors(self) -> bool:
        """Whether the fixed predictors' estimated moments are exactly the sample's."""
        return bool(self.sample.fixed) and (self.is_likelihood or bool(self.sample.given))

    def log_likelihood(self, value: Tensor) -> Tensor | None:
        """The log-likelihood, (B,), where F is `value`; None if F is not a likelihood."""
        return None

    def residual(self, implied: Moments) -> Moments:
        """The residual moments r, such that the gradient is near −2Wr."""
        return self.sample.moments.minus(implied)

    def goodness_of_fit(self, implied: Moments, counted: Moments) -> Tensor:
        """Each group's goodness-of-fit index, (B, G), over the moments `counted` marks with 1.

        For the sample moments s and their residuals r, GFI = 1 − rᵀWr / sᵀWs.
        """
        weight = self.weight(implied)
        moments = self.sample.moments
        unexplained, whole = (
            weight.quadratic(Moments(*map(torch.mul, part.tensors(), counted.tensors())))
            for part in (moments.minus(implied), moments)
        )
        return 1 - unexplained / whole

    def default_errors(self) -> str:
        """The name of the default method for standard errors."""
        return "normal" if self.sample.influence is None else "sandwich"

    def error_notes(self, method: str | None) -> list[Note]:
        """Notes on what the standard errors of this `method` leave out."""
        return []

    def default_test(self, robust: bool) -> str:
        """The name of the default test of fit, given whether the standard errors are `robust`."""
        return "residual"

    def normal_cov(self, at: Moments) -> Tensor:
        """The covariance matrix that normal theory takes Γ from, beside `weight(at)`."""
        return at.cov

    def select(self, members: Tensor) -> Self:
        """The discrepancy for the data sets that `members` picks, by mask or by index.

        Every tensor that a subclass holds must have B as its first dimension.
        """
        if len(self.sample.moments.cov) == 1:
            return self
        part = copy.copy(self)
        part.sample = self.sample.select(members)
        for name, held in vars(self).items():
            if isinstance(held, Tensor | FixedTarget):
                setattr(part, name, held[members])
        return part


def _checked_loss(value: object, implied: Moments) -> Tensor:
    """What a subclass's `loss` returned, if that is one differentiable value for each group."""
    shape = tuple(implied.cov.shape[:2])
    if not (isinstance(value, Tensor) and value.shape == shape):
        given = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise OptionError(f"The estimator's loss must have shape (B, G) = {shape}, not {given}.")
    if not value.requires_grad:
        raise OptionError(
            "The estimator's loss has no gradient in the implied moments. Write it with torch "
            "operations."
        )
    return value


class ZeroAtFit(Discrepancy):
    """A discrepancy that is known to be 0 at a perfect fit."""

    @property
    def floor(self) -> Tensor:
        return self.sample.moments.cov.new_zeros(1)

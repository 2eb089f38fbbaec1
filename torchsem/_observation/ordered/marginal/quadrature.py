"""Integrals over each row's d standard normal variables z, weighted by its answers' likelihood.

The nodes follow each row's own posterior: they are centred at its mode, and spread by its curvature
there (Pinheiro and Bates 1995). So they serve the narrow posteriors of hundreds of items too. Up to
four dimensions get Gauss-Hermite quadrature.

More get a stochastic spherical-radial rule (Genz and Monahan 1998). Its radii come from
Gauss-Laguerre quadrature, and its directions are the axes of randomly turned frames. Each row turns
the whole rule once more, in a way that its answers select. So the rows' errors are nearly
independent, and cancel in their sum. The random numbers are the same in every run.

There are k items and Q nodes. Leading dimensions broadcast.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import eye_like
from torchsem._linalg.structured.factor_cov import shared_matvec
from torchsem._observation.ordered.marginal.links import Link
from torchsem._runtime import require_memory
from torchsem._torch_state import is_opaque
from torchsem._wording import option
from torchsem.errors import SizeError

MOST_DIMENSIONS = 10  # Beyond this, the error of a stochastic rule has not been measured.
# For each number of dimensions, the Gauss-Hermite rules' points on an axis, from coarse to fine.
_POINTS = {
    0: (1,),
    1: (3, 5, 7, 11, 15, 21, 31, 45, 61, 91, 121),
    2: (3, 5, 7, 9, 11, 15, 21, 31, 45),
    3: (3, 4, 5, 7, 9, 13, 19),
    4: (3, 4, 5, 7, 9),
}
_FRAMES = (6, 24, 96, 384)  # The stochastic rules' numbers of frames, each of 2d nodes.
_RADII = 4  # With so many, a function of the radius alone is exact to its fifteenth power.
_TURNS = 251  # The rows choose among so many. A prime spreads their keys evenly.
# A corner node of a rule is left out beyond this squared radius, where its weight is below 10⁻¹³.
# The axes themselves stay whole, since a posterior's tail can be longer than its curvature says.
_PRUNED_BEYOND = 60.0
_NEWTON_STEPS = 50
_TRACED_NEWTON_STEPS = 12  # A traced loop cannot stop early, and six steps are usual.
_NEAR_MODE = 1e-8  # The squared step, in posterior standard deviations, at which Newton stops.


class Rule(NamedTuple):
    """A way to integrate in d dimensions: `size` points on each axis, or so many frames."""

    dimensions: int
    size: int
    is_stochastic: bool = False

    @property
    def node_count(self) -> int:
        """Q, the number of nodes."""
        return len(_standard_nodes(self)[0])

    def nodes(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes for a standard normal integrand, (Q, d), and log(weight / φ(node)), (Q,)."""
        points, log_weights = _standard_nodes(self)
        return like.new_tensor(points), like.new_tensor(log_weights + (points**2).sum(1) / 2)


def rules(dimensions: int) -> list[Rule]:
    """The rules for so many dimensions, from coarse to fine."""
    if dimensions > MOST_DIMENSIONS:
        raise SizeError(
            f"The ordered items depend on {dimensions} factors or incomplete predictors, and their "
            f"likelihood can be integrated over at most {MOST_DIMENSIONS}. The estimators "
            '"bw" and "dwls" have no such limit.'
        )
    if dimensions in _POINTS:
        return [Rule(dimensions, size) for size in _POINTS[dimensions]]
    return [Rule(dimensions, size, is_stochastic=True) for size in _FRAMES]


def chosen_rule(dimensions: int, points: int, numbers_per_node: int) -> Rule:
    """The Gauss-Hermite rule that a user asked for, if one row's nodes fit in memory."""
    require_memory(
        float(points) ** dimensions * numbers_per_node,
        f"A grid of {points} points on each of {dimensions} factors",
        f"Give fewer, or leave out {option('quadrature')}.",
    )
    return Rule(dimensions, points)


@functools.cache
def _rotations(dimensions: int, count: int) -> np.ndarray:
    """Orthogonal matrices, (count, d, d), from the uniform distribution."""
    generator = np.random.default_rng([dimensions, count])
    normal = generator.standard_normal((count, dimensions, dimensions))
    orthogonal, triangle = np.linalg.qr(normal)
    return orthogonal * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]


def _spherical_radial_nodes(dimensions: int, frame_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Spheres share the frames by the roots of their weights, since outer ones vary the most."""
    from scipy.special import roots_genlaguerre

    half_squares, weights = roots_genlaguerre(_RADII, dimensions / 2 - 1)
    weights = weights / weights.sum()
    counts = np.maximum(1, np.round(frame_count * weights**0.5 / (weights**0.5).sum())).astype(int)
    radii = np.sqrt(2 * half_squares).repeat(counts)
    frames = _rotations(dimensions, counts.sum()) * radii[:, None, None]
    points = np.concatenate([frames, -frames], 1).reshape(-1, dimensions)
    return points, np.log(weights / (2 * dimensions * counts)).repeat(2 * dimensions * counts)


@functools.lru_cache(maxsize=32)
def _standard_nodes(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """A rule's nodes and log weights for the standard normal distribution."""
    dimensions, size, is_stochastic = rule
    if is_stochastic:
        return _spherical_radial_nodes(dimensions, size)
    axis, weights = np.polynomial.hermite_e.hermegauss(size)
    places = np.indices((size,) * dimensions).reshape(dimensions, size**dimensions).T
    points = axis[places]
    is_kept = (points**2).sum(1) <= max(_PRUNED_BEYOND, axis[-1] ** 2 + dimensions)
    return points[is_kept], np.log(weights / weights.sum())[places[is_kept]].sum(1)


class Answers(NamedTuple):
    """Rows' answers as a function of z: each one's chance is F(upper − bᵀz) − F(lower − bᵀz).

    A missing answer has the limits −`FAR` and `FAR`.
    """

    lower: Tensor  # (..., k)
    upper: Tensor
    slopes: Tensor  # b, (..., k, d)
    link: Link
    keys: Tensor | None = None  # (...): whole numbers that select a stochastic rule's turn

    def limits_at(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The two arguments of F at the nodes, (..., Q, d). Each is (..., Q, k)."""
        shifts = nodes @ self.slopes.mT
        return self.lower.unsqueeze(-2) - shifts, self.upper.unsqueeze(-2) - shifts

    def log_likelihood_at(self, nodes: Tensor) -> Tensor:
        """The log-likelihood of all of a row's answers at each node, (..., Q)."""
        return self.link.log_chance(*self.limits_at(nodes)).sum(-1)


class Location(NamedTuple):
    """Each row's posterior mode, (..., d), and a root of the inverse curvature, (..., d, d)."""

    mode: Tensor
    root: Tensor
    keys: Tensor | None

    def nodes(self, rule: Rule, chosen: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The rows' nodes, (..., Q, d), and their log weights under the prior, (..., Q)."""
        points, log_weights = (values[chosen] for values in rule.nodes(self.mode))
        root = self.root
        if rule.is_stochastic and self.keys is not None:
            root = root @ root.new_tensor(_rotations(rule.dimensions, _TURNS))[self.keys % _TURNS]
        nodes = self.mode.unsqueeze(-2) + points @ root.mT
        log_volume = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return nodes, log_weights + log_volume - nodes.square().sum(-1) / 2


def keys_of(codes: Tensor) -> Tensor:
    """A whole number for each row of answers, (..., k), which is the same for equal rows."""
    multipliers = torch.arange(1, codes.shape[-1] + 1, device=codes.device) ** 3 % _TURNS + 1
    return (codes.detach().nan_to_num(-1).long() * multipliers).sum(-1)


def _newton_step(answers: Answers, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log posterior at z, (..., 1), a root R of its inverse curvature, and Rᵀ · slope."""
    slopes = answers.slopes
    at_z = answers.link.slopes(*answers.limits_at(z.unsqueeze(-2)))
    value = at_z.log_chance.sum(-1) - z.square().sum(-1, True) / 2
    gradient = -((at_z.in_lower + at_z.in_upper) @ slopes).squeeze(-2) - z
    information = -(at_z.lower_lower + 2 * at_z.lower_upper + at_z.upper_upper)
    curvature = slopes.mT * information.clamp(min=0) @ slopes
    root = whitener(curvature + eye_like(curvature))
    return value, root, shared_matvec(root.mT, gradient)


def following(answers: Answers, location: Location) -> Location:
    """The same location, with its first derivatives in the answers' limits and slopes.

    One more Newton step gives the mode its derivative, by the implicit function theorem.
    """
    _, root, whitened = _newton_step(answers, location.mode)
    mode = location.mode + shared_matvec(root, whitened)
    return Location(mode, _newton_step(answers, mode)[1], location.keys)


def locate(answers: Answers) -> Location:
    """Find each row's posterior by Newton's method. No gradient passes through the result.

    The log posterior is concave, and a step that lowers it is halved.
    """
    slopes = answers.slopes.detach()
    answers = answers._replace(
        lower=answers.lower.detach(), upper=answers.upper.detach(), slopes=slopes
    )
    rows = torch.broadcast_shapes(answers.lower.shape[:-1], slopes.shape[:-2])
    mode = slopes.new_zeros(*rows, slopes.shape[-1])
    root = torch.diag_embed(mode + 1)
    if not slopes.shape[-1]:
        return Location(mode, root, answers.keys)
    best = slopes.new_full((*rows, 1), -torch.inf)
    step = torch.zeros_like(mode)
    is_traced = is_opaque(slopes)
    for _ in range(_TRACED_NEWTON_STEPS if is_traced else _NEWTON_STEPS):
        trial = mode + step
        value, trial_root, whitened = _newton_step(answers, trial)
        is_better = value >= best - _NEAR_MODE * (1 + value.abs())
        mode = torch.where(is_better, trial, mode)
        root = torch.where(is_better.unsqueeze(-1), trial_root, root)
        best = torch.where(is_better, value, best)
        step = torch.where(is_better, shared_matvec(trial_root, whitened), step / 2)
        if not is_traced and not (whitened.square().sum(-1) > _NEAR_MODE).any():
            break
    return Location(mode, root, answers.keys)


def log_integral(answers: Answers, location: Location, rule: Rule) -> Tensor:
    """The log of each row's marginal likelihood, (...)."""
    nodes, log_weights = location.nodes(rule)
    return (answers.log_likelihood_at(nodes) + log_weights).logsumexp(-1)

"""Turn one solution's factors to match another's, so that the two can be averaged or compared.

Two fits of one model can differ in the sign of a factor, and in the order of exploratory factors,
without differing in their implied moments. θ is the q free parameters of one data set, (1, q).
"""

import torch
from torch import Tensor

from torchsem._inference.diagnoses.identification import null_space
from torchsem._inference.fitted import Fitted
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._structure.factor_scales import orient
from torchsem._structure.rotations import aligned
from torchsem._structure.structure import Structure


def alignment_matrix(structure: Structure, theta: Tensor, like: Tensor) -> Tensor:
    """The signed permutation matrix, (q, q), that aligns the factors of `theta` with `like`.

    `theta @ matrix` has its factors in the order and with the signs of `like`.
    """
    signs = orient(structure, theta, like)
    return aligned(structure, theta * signs, like[0], instead=signs[0].diag())


def moved_to(fit: Fitted | LikelihoodFit, theta: Tensor) -> Fitted | LikelihoodFit:
    """The fit's model and data at the parameters `theta`. Nothing is refitted."""
    if torch.equal(theta, fit.theta):
        return fit
    if isinstance(fit, LikelihoodFit):
        return fit.widened(fit.structure, theta)
    is_suspect = theta.new_tensor([fit.null is not None]).bool()
    null = null_space(fit.objective, theta, is_suspect)
    return Fitted(fit.objective, theta, null, fit.bounds, fit.start)


def aligned_with(fit: Fitted | LikelihoodFit, like: Tensor) -> Fitted | LikelihoodFit:
    """The same solution, with its factors in the order and with the signs of the θ `like`."""
    oriented = fit.theta * orient(fit.structure, fit.theta, like)
    return moved_to(fit, aligned(fit.structure, oriented, like[0]))

"""One fit by matrix decomposition SEM (MDSEM), in place of `pipeline.estimate`.

MDSEM minimises ‖X − ZΞᵀ‖², by turns over Z and over the parameters. X is the centred data, with n
rows and p variables. The score matrix Z, (n, r + p), holds the scores on the r factors and the p
unique parts, with ZᵀZ = nI. Ξ, (p, r + p), is the model's block matrix, for which ΞΞᵀ is the
implied covariance. Its two blocks are the loadings on the factors' whitened disturbances, and a
root of the residual covariance. Without `alpha`, the estimates are those of the Bures-Wasserstein
loss; see docs/method.md.
"""

from torch import Tensor

from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import Solved, concluded, corrected, starting_point
from torchsem._inference.fitted import Fitted
from torchsem._linalg.procrustes import check_rows, optimal_scores
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._runtime import seeded
from torchsem._solvers.decomposition import alternating, original_mdsem
from torchsem._solvers.minimise import with_rotation
from torchsem._solvers.objective import Objective
from torchsem._structure.bounds.square_roots import block_matrix
from torchsem._structure.rotations import rotates_freely
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError


def centred_rows(sample: Sample) -> Tensor:
    """The centred data X, (n, p), or an `OptionError` if the sample has no such plain matrix."""
    if (
        sample.influence is None
        or sample.is_streamed
        or sample.design is not None
        or not sample.is_complete
        or len(sample.counts) > 1
    ):
        raise OptionError(
            "scores=True needs complete, continuous rows in memory, in one unweighted group."
        )
    return next(sample.influence[0].blocks(sample.n)).rows[0]


def score_matrix(fit: Fitted, seed: int) -> Tensor:
    """The best Z at the fit's estimates. `seed` draws the part that the data leave undetermined."""
    block = block_matrix(fit.structure, fit.matrices)[0, 0]
    return optimal_scores(centred_rows(fit.sample), block, seeded(seed))


def decompose(
    structure: Structure, sample: Sample, options: FitOptions, start: Tensor | None
) -> Solved:
    """Fit one sample with the alternating solver.

    The step for Z works on the covariance alone, unless `options.scores` asks for the rows. Setting
    `options.alpha` selects the original MDSEM, whose loss adds alpha · ‖F − FB‖² for the factor
    scores F and the paths B. All its disturbances covary, so the solution may be of a model with
    more parameters than `structure`. The result then reports the extra covariances, but the
    `SEMModule` has no place for them and stores only its own parameters.
    """
    if not rotates_freely(structure):
        raise OptionError("A matrix decomposition takes no rotation that restricts the model.")
    objective = Objective(structure, options.estimator(sample))
    settings = options.settings
    start = starting_point(objective, start)
    procrustes = alternating.on_covariance(sample.moments.cov)
    if options.scores:
        rows = centred_rows(sample)
        check_rows(sample.n, structure.p + structure.r)
        procrustes = alternating.on_rows(rows, seeded(options.seed))
    if options.alpha is None:
        solution = alternating.alternate(objective, start, procrustes, settings)
        solution = with_rotation(objective, solution, settings)
        return corrected(concluded(objective, solution, settings), options)
    original_mdsem.check_expressible(structure)
    blocks, solution = original_mdsem.by_blocks(
        structure, start, procrustes, options.alpha, settings
    )
    widened, theta = original_mdsem.as_parameters(structure, blocks)
    remark = (
        f"The original MDSEM, with alpha = {options.alpha:g}, has no asymptotic theory and so no "
        "standard errors or test."
    )
    if widened.size > structure.size:
        remark += " Its disturbances all covary; the module keeps only those in its model."
    note = Note(remark, "original_mdsem", alpha=options.alpha)
    objective = Objective(widened, options.estimator(sample.with_notes(note)))
    return concluded(objective, solution._replace(theta=theta), settings)

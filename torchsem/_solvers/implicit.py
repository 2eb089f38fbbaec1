"""The backward pass through a fit, by the implicit function theorem.

Let θ̂ be the estimates, s the sample moments, and g and H the gradient and the exact Hessian of
the loss in θ. At the solution g(θ̂, s) = 0, so dθ̂ = −H⁻¹ (∂g/∂s) ds.

On a bound, such as a variance of 0, g is not zero. The formula then holds in the square-root
coordinates of `BoundedCoordinates`, where the bound is an ordinary minimum as long as the
gradient presses against it. Shapes are for B problems with q parameters each.
"""

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg.matrices import eye_like, finite_or_identity, outer
from torchsem._linalg.structured.squares import dense, diagonal_of
from torchsem._moments.moments import Moments
from torchsem._solvers.coordinates.bounded import BoundedCoordinates
from torchsem._solvers.objective import Objective

# Both limits are on the eigenvalues of H, scaled by the diagonal of the information matrix.
_MIN_EIGENVALUE = 1e-9  # Below it the Hessian counts as singular.
_MIN_MULTIPLIER = 1e-7  # A smaller gradient does not hold a parameter on its bound.


def _solve_hessian(objective: Objective, theta: Tensor, upstream: Tensor, on_bound: bool) -> Tensor:
    """Compute H⁻¹ upstream, (B, q), within the directions that the bounds allow.

    The answer is NaN for a problem whose Hessian is not clearly positive definite.
    """
    structure = objective.structure
    point = objective.evaluate(theta)
    hessian = 2 * dense(objective.half_hessian(theta))
    jacobian = structure.jacobian(point.matrices)
    typical_diagonal = 2 * diagonal_of(
        objective.information(point.metric(Accuracy.PRECONDITIONER), jacobian)
    )
    if on_bound:
        bounded = BoundedCoordinates(objective)
        units = objective.units(jacobian)
        derivatives = bounded.derivatives(bounded.unconstrain(theta), point.gradient)
        hessian = dense(derivatives.hessian_in_x(hessian))
        upstream = derivatives.gradient_in_x(upstream)
        typical_diagonal = (
            typical_diagonal * (units / structure.reparameterisation.units(units)).square()
        )
    scale = typical_diagonal.rsqrt()
    threshold = _MIN_MULTIPLIER if on_bound else _MIN_EIGENVALUE
    scaled, is_finite = finite_or_identity(hessian * outer(scale))
    is_regular = is_finite & (
        torch.linalg.cholesky_ex(scaled - threshold * eye_like(scaled))[1] == 0
    )
    answer = torch.linalg.solve_ex(scaled, (upstream * scale).unsqueeze(-1))[0].squeeze(-1) * scale
    if on_bound:
        answer = derivatives.step_in_theta(answer)
    return answer.masked_fill(~is_regular.unsqueeze(-1), torch.nan)


def moment_gradients(
    objective: Objective, theta: Tensor, on_bound: Tensor, upstream: Tensor
) -> tuple[list[Tensor], Tensor]:
    """Carry a gradient in the estimates, `upstream` (B, q), back to the sample moments.

    `on_bound`, (B,), marks the solutions that lie on a bound. Returns the gradients in the
    covariances and in any means, and a mask (B,) of the problems that have no derivative. The
    gradients of those problems are NaN.
    """
    adjoint = torch.empty_like(theta)  # H⁻¹ upstream
    for is_bounded, mask in ((False, ~on_bound), (True, on_bound)):
        if mask.any():
            part = objective.select(mask)
            adjoint[mask] = _solve_hessian(part, theta[mask], upstream[mask], is_bounded)
    failed = ~adjoint.isfinite().all(-1)
    with torch.enable_grad():
        moments = [x.detach().requires_grad_() for x in objective.sample.moments.tensors()]
        theta = theta.detach().requires_grad_()
        value = objective.loss(Moments(*moments), theta).sum()
        loss_gradient = torch.autograd.grad(value, theta, create_graph=True)[0]
        gradients = list(
            torch.autograd.grad(loss_gradient, moments, -adjoint.masked_fill(failed[:, None], 0))
        )
    gradients[0] = (gradients[0] + gradients[0].mT) / 2
    for gradient in gradients:
        gradient[failed] = torch.nan
    return gradients, failed

"""The derivative of a minimiser in the sample moments, by the implicit function theorem.

At the solution the gradient g(θ̂, s) is zero, so dθ̂ = −H⁻¹ (∂g/∂s) ds with H the full
Hessian. On a bound the same holds in unconstrained coordinates, where the bound is an
ordinary minimum as long as the gradient presses against it.
"""

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg.matrices import eye_like, finite_or_identity, outer
from torchsem._linalg.structured.squares import dense, diagonal_of
from torchsem._moments.moments import Moments
from torchsem._solvers.coordinates.bounded import BoundedCoordinates
from torchsem._solvers.objective import Objective

_MIN_EIGENVALUE = 1e-9  # On the information's scale. Below it the Hessian counts as singular.
_MIN_MULTIPLIER = 1e-7  # On that scale, a smaller gradient does not hold a parameter on its bound.


def _solve_hessian(objective: Objective, theta: Tensor, upstream: Tensor, on_bound: bool) -> Tensor:
    """H⁻¹ upstream within the directions that the bounds allow; NaN where there is none."""
    structure, point = objective.structure, objective.evaluate(theta)
    hessian, jacobian = 2 * dense(objective.half_hessian(theta)), structure.jacobian(point.matrices)
    typical = 2 * diagonal_of(
        objective.information(point.metric(Accuracy.PRECONDITIONER), jacobian)
    )
    if on_bound:
        bounded, units = BoundedCoordinates(objective), objective.units(jacobian)
        derivatives = bounded.derivatives(bounded.unconstrain(theta), point.gradient)
        hessian = dense(derivatives.hessian_in_x(hessian))
        upstream = derivatives.gradient_in_x(upstream)
        typical = typical * (units / structure.reparameterisation.units(units)).square()
    scale, least = typical.rsqrt(), _MIN_MULTIPLIER if on_bound else _MIN_EIGENVALUE
    scaled, finite = finite_or_identity(hessian * outer(scale))
    regular = finite & (torch.linalg.cholesky_ex(scaled - least * eye_like(scaled))[1] == 0)
    answer = torch.linalg.solve_ex(scaled, (upstream * scale).unsqueeze(-1))[0].squeeze(-1) * scale
    if on_bound:
        answer = derivatives.step_in_theta(answer)
    return answer.masked_fill(~regular.unsqueeze(-1), torch.nan)


def moment_gradients(
    objective: Objective, theta: Tensor, on_bound: Tensor, upstream: Tensor
) -> tuple[list[Tensor], Tensor]:
    """The gradients of upstreamᵀθ̂ in the sample moments, and which members have none."""
    response = torch.empty_like(theta)
    for bounded, members in ((False, ~on_bound), (True, on_bound)):
        if members.any():
            part = objective.select(members)
            response[members] = _solve_hessian(part, theta[members], upstream[members], bounded)
    lost = ~response.isfinite().all(-1)
    with torch.enable_grad():
        moments = [x.detach().requires_grad_() for x in objective.sample.moments.tensors()]
        theta = theta.detach().requires_grad_()
        value = objective.loss(Moments(*moments), theta).sum()
        slope = torch.autograd.grad(value, theta, create_graph=True)[0]
        found = list(torch.autograd.grad(slope, moments, -response.masked_fill(lost[:, None], 0)))
    found[0] = (found[0] + found[0].mT) / 2
    for gradient in found:
        gradient[lost] = torch.nan
    return found, lost

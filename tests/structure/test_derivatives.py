"""Hand-written derivatives against autograd."""

import pytest
import torch
from cases import (
    close,
    fit_case,
)


@pytest.mark.parametrize("name", ["democracy", "mimic", "growth", "groups_scalar", "ordinal"])
def test_hand_written_derivatives_equal_autograd(name):
    fit = fit_case(name, se=None)[1].fitted
    theta, objective = fit.theta * 1.02, fit.objective

    def loss(x):
        return objective.loss(fit.sample.moments, x[None])[0]

    close(objective.evaluate(theta).gradient[0], torch.func.grad(loss)(theta[0]), 1e-10)
    close(
        2 * objective.half_hessian(theta)[0],
        torch.func.jacrev(torch.func.grad(loss))(theta[0]),
        1e-8,
    )

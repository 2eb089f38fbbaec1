"""Hand-written derivatives against autograd."""

import pytest
import torch
from cases import (
    close,
    fit_case,
    read_data,
)

from torchsem import SEMModule


@pytest.mark.parametrize("name", ["democracy", "mimic", "growth", "groups_scalar", "ordinal"])
def test_hand_written_derivatives_equal_autograd(name):
    fit = fit_case(name, se=None)[1]._record.fitted
    theta, objective = fit.theta * 1.02, fit.objective

    def loss(x):
        return objective.loss(fit.sample.moments, x[None])[0]

    close(objective.evaluate(theta).gradient[0], torch.func.grad(loss)(theta[0]), 1e-10)
    close(
        2 * objective.half_hessian(theta)[0],
        torch.func.jacrev(torch.func.grad(loss))(theta[0]),
        1e-8,
    )


FOUR = "f =~ u1 + u2 + u3 + u4\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (FOUR + "u3 | a*t2", {}),
        (FOUR + "u2 | a*t1; u4 | a*t1", {}),
        (FOUR + "u2 | -1.2*t1", {}),
        (FOUR + "u3 | c(a, a)*t2 + c(NA, 1)*t3", {"groups": [0, 1]}),
        (FOUR + "u2 ~ u5; u1 ~~ u3", {"groups": [0, 1], "group_equal": ["loadings"]}),
        (FOUR, {"groups": [0, 1], "group_equal": ["loadings", "thresholds"]}),
        (FOUR + "f ~ u5", {"groups": [0, 1], "parameterization": "theta"}),
        (FOUR + "f ~ u5; u2 | a*t2", {"conditional_x": True}),
    ],
)
def test_the_derivatives_for_ordered_items_equal_autograd(text, options):
    data = read_data("likert.csv")
    group = (data.index % 2).to_numpy() if "groups" in options else None
    model = SEMModule(text, ordered=["u1", "u2", "u3", "u4"], **options)
    fit = model.fit(data, estimator="uls", group=group, se=None)._record.fitted
    theta, objective = fit.theta * 1.02, fit.objective
    jacobian = fit.structure.jacobian(fit.structure.matrices(theta))
    expected = torch.func.jacrev(lambda x: fit.structure.implied(x[None]).flat()[0])(theta[0])
    close(
        jacobian.transformed(torch.eye(len(theta[0])).double()[None]).flat()[0].mT, expected, 1e-12
    )
    slope = torch.func.grad(lambda x: objective.loss(fit.sample.moments, x[None])[0])
    close(2 * objective.half_hessian(theta)[0], torch.func.jacrev(slope)(theta[0]), 1e-9)


def test_a_label_on_a_threshold_changes_no_number():
    plain, labelled = (
        SEMModule(FOUR + extra, ordered=True)
        .fit(read_data("likert.csv"), estimator="dwls")
        .estimates()
        .sort_values(["lhs", "op", "rhs"])[["est", "se"]]
        for extra in ("", "u3 | a*t2")
    )
    close(labelled.to_numpy(), plain.to_numpy(), 1e-7)

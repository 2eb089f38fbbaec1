"""`check_discrepancy`: a ready test for an estimator of your own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.estimators import Estimator
from torchsem._module.sem import SEMModule
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import held_warnings
from torchsem._runtime import seeded
from torchsem.errors import OptionError, SEMError

_MODEL = "f =~ x1 + x2 + x3 + x4"
_SHAPE = (3, 2, 4)  # data sets, groups and variables; they differ, so that no mix-up passes
_STEP = 1e-4  # Of central differences, whose error is then near its square.
_AGREEMENT = 1e-4  # Relative, between autograd and those differences.
_ROWS = 2000  # In each group; enough for the standard errors to be small and reliable.
_MOST_ERRORS = 5.0  # An estimate this many standard errors from the truth is not chance.


def check_discrepancy(estimator: type[Discrepancy]) -> None:
    """Test a subclass of `Discrepancy`, and raise `AssertionError` with the reason if it fails.

    Its `loss` must have the right shape, keep data sets and groups apart, be least at equal
    moments, notice a difference of means, and have first and second derivatives that match finite
    differences, also at repeated eigenvalues. Fits must then recover known values with groups,
    means and ordered items. It takes a few seconds, and uses none of torch's global random state.
    """
    if not isinstance(estimator, type):
        raise OptionError(f"check_discrepancy takes a subclass of Discrepancy, not {estimator!r}.")
    Estimator.of(estimator)
    generator = seeded(0)
    sample = _random_moments(generator)
    names = tuple(f"x{k + 1}" for k in range(_SHAPE[2]))
    loss = estimator(Sample(names, sample, (_ROWS,) * _SHAPE[1])).loss
    with torch.enable_grad():
        _check_values(loss, sample, _random_moments(generator))
        spherical = sample._replace(cov=torch.diag_embed(torch.ones_like(sample.cov[..., 0])))
        for where, moments in (("", sample), (" at repeated eigenvalues", spherical)):
            _check_derivatives(loss, moments, _random_moments(generator), where)
    with held_warnings():
        for is_ordered in (False, True):
            _check_recovery(estimator, is_ordered, generator)


def _require(condition: Tensor | bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def _random_moments(generator: torch.Generator) -> Moments:
    rows = torch.randn(*_SHAPE, 20, generator=generator, dtype=torch.float64, device="cpu")
    return Moments(rows @ rows.mT / rows.shape[-1], rows.mean(-1))


def _check_values(
    loss: Callable[[Moments, Moments], Tensor], sample: Moments, other: Moments
) -> None:
    at_equal = loss(sample, sample)
    apart = loss(sample, other)
    has_shape = isinstance(apart, Tensor) and apart.shape == _SHAPE[:2]
    _require(has_shape, "loss must return one value for each data set and group, (B, G).")
    _require(apart.dtype == torch.float64, "loss must keep its arguments' dtype, float64.")
    _require((apart > at_equal).all(), "loss must be least where the moments are equal.")
    shifted = loss(sample, sample._replace(mean=other.mean))
    _require((shifted > at_equal).all(), "loss must grow when only the means differ.")
    without_means = loss(Moments(sample.cov), Moments(other.cov))
    _require(without_means.isfinite().all(), "loss must take moments whose mean is None.")
    one_changed = Moments(*(x.clone() for x in other.tensors()))
    for changed, equal in zip(one_changed.tensors(), sample.tensors(), strict=True):
        changed[0, 0] = equal[0, 0]
    _require(
        torch.allclose(loss(sample, one_changed).flatten()[1:], apart.flatten()[1:]),
        "Each value of loss must depend only on its own data set and group.",
    )


def _check_derivatives(
    loss: Callable[[Moments, Moments], Tensor], sample: Moments, direction: Moments, where: str
) -> None:
    """Check the loss's first two derivatives along `direction`, where the moments are equal."""

    def along_line(distance: Tensor) -> Tensor:
        pairs = zip(sample.tensors(), direction.tensors(), strict=True)
        return loss(sample, Moments(*(start + distance * step for start, step in pairs))).sum()

    zero = sample.cov.new_zeros((), requires_grad=True)
    value = along_line(zero)
    _require(value.requires_grad, "loss must be written with torch operations, to have a gradient.")
    (slope,) = torch.autograd.grad(value, zero, create_graph=True)
    _require(slope.requires_grad, "loss must have a second derivative.")
    (curvature,) = torch.autograd.grad(slope, zero, materialize_grads=True)
    before, after = (along_line(zero.detach() + step) for step in (-_STEP, _STEP))
    expected = (before - 2 * value.detach() + after) / _STEP**2
    _require(
        slope.abs() <= _AGREEMENT * expected.abs(),
        f"The gradient of loss must be 0 where the moments are equal{where}, not {slope.item():g}.",
    )
    _require(
        expected > 0 and (curvature - expected).abs() <= _AGREEMENT * expected,
        f"The second derivative of loss{where} is {curvature.item():g} by autograd, and "
        f"{expected.item():g} by finite differences. They must be equal and positive.",
    )


def _check_recovery(
    estimator: type[Discrepancy], is_ordered: bool, generator: torch.Generator
) -> None:
    """Fit two groups whose factors' means differ, with equal loadings and intercepts."""
    noise = torch.randn(2 * _ROWS, 5, generator=generator, dtype=torch.float64, device="cpu")
    group = torch.arange(2, device="cpu").repeat_interleave(_ROWS)
    loadings = noise.new_tensor([0.8, 0.7, 0.6, 0.75])
    difference = 0.5
    factor = noise[:, :1] + difference * group.unsqueeze(1)
    rows = factor * loadings + noise[:, 1:] * (1 - loadings.square()).sqrt()
    if is_ordered:
        rows = torch.bucketize(rows, noise.new_tensor([-0.6, 0.2, 1.0]))
    equal = ["loadings", "thresholds" if is_ordered else "intercepts"]
    model = SEMModule(
        _MODEL, None, "variance", groups=[0, 1], group_equal=equal, ordered=is_ordered, device="cpu"
    )
    with_what = "groups and ordered items" if is_ordered else "groups and means"
    try:
        result = model.fit(rows, group=group, estimator=estimator, progress=False)
    except SEMError as error:
        raise AssertionError(f"A fit with {with_what} raised: {error}") from error
    _require(result.is_regular, f"A fit with {with_what} has the status {result.status!r}.")
    truth = {f"f =~ x{k + 1} [0]": value for k, value in enumerate(loadings.tolist())}
    for name, value in (truth | {"f ~ 1 [1]": difference}).items():
        place = result.parameter_names.index(name)
        estimate = float(result.theta[place])
        error_size = float(result.se[place])
        _require(
            abs(estimate - value) <= _MOST_ERRORS * error_size,
            f"With {with_what}, {name} is {estimate:.3f} with a standard error of "
            f"{error_size:.3f}, and the truth is {value:.3f}.",
        )

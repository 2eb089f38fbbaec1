"""`bw_squared_rows`: its value and derivatives, its masks, and what torch's tools do to it."""

import io

import mpmath
import pytest
import torch
from cases import close, covariance, features, randn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from torchsem import DataError, OptionError, bw_squared, bw_squared_rows

# Rows of x, rows of y and features. Between them they take every branch of the decomposition.
SHAPES = [(2, 2, 1), (5, 5, 9), (4, 7, 5), (7, 4, 5), (6, 6, 5), (8, 9, 3), (50, 60, 3), (3, 20, 4)]


def pair(n, m, p):
    return randn(n, p, seed=1) + 1, 2 * randn(m, p, seed=2)


def outcome(x, y, function=bw_squared_rows, **options):
    x, y = x.clone().requires_grad_(), y.clone().requires_grad_()
    value = function(x, y, **options)
    return value.detach(), *torch.autograd.grad(value.sum(), (x, y))


def by_covariances(x, y):
    shift = (x.mean(-2) - y.mean(-2)).square().sum(-1)
    return bw_squared(covariance(x), covariance(y)) + shift


def by_svd(x, y):
    shift = (x.mean(0) - y.mean(0)).square().sum()
    x, y = (x - x.mean(0)) / len(x) ** 0.5, (y - y.mean(0)) / len(y) ** 0.5
    return x.square().sum() + y.square().sum() - 2 * torch.linalg.svdvals(x @ y.T).sum() + shift


def exact(x, y, rank):
    """The distance and its gradient in x, with 60 digits."""
    with mpmath.workdps(60):
        n, m = len(x), len(y)
        x, y = mpmath.matrix(x.tolist()), mpmath.matrix(y.tolist())
        x_mean, y_mean = mpmath.ones(1, n) * x / n, mpmath.ones(1, m) * y / m
        x, y = x - mpmath.ones(n, 1) * x_mean, y - mpmath.ones(m, 1) * y_mean
        basis, root = mpmath.qr(x, mode="skinny") if n > x.cols else (mpmath.eye(n), x)
        left, values, right = mpmath.svd_r(root * y.T)
        squares = [mpmath.mnorm(each, "f") ** 2 for each in (x, y, x_mean - y_mean)]
        value = squares[0] / n + squares[1] / m + squares[2] - 2 * sum(values) / mpmath.sqrt(n * m)
        pull = basis * left[:, :rank] * right[:rank, :] * y * mpmath.sqrt(mpmath.mpf(n) / m)
        slope = (x - pull + mpmath.ones(n, 1) * (x_mean - y_mean)) * 2 / n
        return float(value), torch.tensor(slope.apply(float).tolist(), dtype=torch.float64)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_the_distance_between_the_batches_moments(shape):
    x, y = pair(*shape)
    for found, expected in zip(outcome(x, y), outcome(x, y, by_covariances), strict=True):
        close(found, expected, 1e-10)
    close(bw_squared_rows(x, y), by_covariances(x, y), 1e-11)  # Without gradients.
    close(bw_squared_rows(x, y, means=False), bw_squared(covariance(x), covariance(y)), 1e-11)


@pytest.mark.parametrize("condition", [1e1, 1e4, 1e8, 1e12])
@pytest.mark.parametrize("shape", [(7, 7, 10), (20, 25, 6), (49, 49, 4)])
def test_against_high_precision(shape, condition):
    n, m, p = shape
    rank = min(n - 1, p)
    spread = condition ** -torch.linspace(0, 0.5, rank, dtype=torch.float64)
    mixing = spread[:, None] * torch.linalg.qr(randn(p, rank, seed=3)).Q.T
    x, y = randn(n, rank, seed=1) @ mixing, randn(m, rank, seed=2) @ mixing
    value, in_x, _ = outcome(x, y)
    true_value, true_in_x = exact(x, y, rank)
    assert abs(value - true_value) < 1e-13 and abs(bw_squared_rows(x, y) - true_value) < 1e-11
    assert (in_x - true_in_x).norm() < 1e-8 * true_in_x.norm()


def test_features_in_very_different_units_keep_their_own_gradients():
    units = torch.logspace(2, -2, 5, dtype=torch.float64)
    x, y = ((rows * units).float() for rows in pair(30, 40, 5))
    in_x, true_in_x = outcome(x, y)[1], exact(x, y, 5)[1]
    assert ((in_x - true_in_x).norm(dim=0) < 1e-5 * true_in_x.norm(dim=0)).all()


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_against_finite_differences(shape):
    inputs = [rows.requires_grad_() for rows in pair(*shape)]
    assert gradcheck(bw_squared_rows, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(bw_squared_rows, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_batches_without_full_rank_have_the_derivatives_along_their_rank():
    def from_factors(scores, loadings):
        return bw_squared_rows(scores @ loadings, randn(7, 6, seed=3))

    inputs = randn(8, 2, seed=1).requires_grad_(), randn(2, 6, seed=2).requires_grad_()
    assert gradcheck(from_factors, inputs) and gradgradcheck(from_factors, inputs, fast_mode=True)


@pytest.mark.parametrize("shape", [(20, 30, 50), (60, 50, 12)])
def test_rounding_gives_a_collapsed_batch_no_gradient_in_arbitrary_directions(shape):
    n, m, p = shape
    x, y = randn(n, 3, seed=1) @ randn(3, p, seed=2), randn(m, p, seed=3)
    expected = outcome(x, y, by_covariances)
    for found, true in zip(outcome(x.float(), y.float()), expected, strict=True):
        assert (found - true).norm() < 1e-5 * true.norm()


SECOND_DERIVATIVES = [
    lambda f: lambda x: torch.autograd.functional.hessian(f, x),
    hessian,
    lambda f: jacrev(jacfwd(f)),
    lambda f: jacfwd(jacfwd(f)),
]


@pytest.mark.parametrize("second", SECOND_DERIVATIVES)
def test_repeated_singular_values(second):
    """Both covariances are multiples of the identity, so d² = 3 (c² − 1)²."""
    white = 3**0.5 * torch.cat([torch.eye(3), -torch.eye(3)]).double()

    def distance(c):
        return bw_squared_rows(c * c * white, white.flip(0))

    c = torch.tensor(2.0, dtype=torch.float64)
    close([distance(c), grad(distance)(c), second(distance)(c)], [27, 72, 132], 1e-5)
    inputs = (2 * white).requires_grad_(), white.requires_grad_()
    assert gradgradcheck(bw_squared_rows, inputs, fast_mode=True)


def test_a_third_derivative_is_not_a_number():
    x, y = pair(5, 5, 9)
    third = grad(grad(grad(lambda c: bw_squared_rows(x + c * y, y))))
    assert third(torch.tensor(0.5, dtype=torch.float64)).isnan()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("rows", [10, 100])
def test_identical_batches(dtype, scale, rows):
    x = (scale * features(rows, 24)).to(dtype)
    for y in (x, x.flip(0)):
        value, in_x, in_y = outcome(x, y)
        assert value.dtype == dtype and 0 <= value < 1e-12 * scale**2
        assert max(in_x.abs().max(), in_y.abs().max()) < 1e-8 * scale


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_rows_whose_fourth_powers_leave_the_range_of_float64(scale):
    x, y = pair(5, 6, 9)
    value, in_x, _ = outcome(scale * x, scale * y)
    close(value / scale**2, bw_squared_rows(x, y), 1e-11)
    close(in_x / scale, outcome(x, y)[1], 1e-11)


def test_constant_batches():
    x, y = torch.full((5, 3), 0.1), randn(6, 3).float()
    value, in_x, _ = outcome(x, y, means=False)
    close(value, covariance(y).trace(), 1e-6)
    assert not in_x.any() and not any(each.any() for each in outcome(x, x))


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("closeness", [0, 0.999])
@pytest.mark.parametrize("rows", [20, 70])
def test_float32_under_autocast_keeps_six_digits(offset, closeness, rows):
    x, y = (features(rows, 49, seed)[:, 1:] for seed in (0, 7))  # Without LayerNorm's dependence.
    x, y = (x + offset).float(), (y.lerp(x, closeness) + offset).float()
    with torch.autocast("cpu", torch.bfloat16):
        found = outcome(x, y)
    for own, true in zip(found, outcome(x.double(), y.double(), by_svd), strict=True):
        assert own.dtype == torch.float32 and (own - true).norm() < 2e-6 * true.norm()


def test_half_precision_rows_give_a_float32_distance():
    x, y = features(20, 48).bfloat16(), features(30, 48, seed=7).half()
    value, in_x, _ = outcome(x, y)
    true_value, true_in_x, _ = outcome(x.double(), y.double(), by_svd)
    assert value.dtype == torch.float32 and abs(value / true_value - 1) < 1e-6
    assert (in_x - true_in_x).norm() < 2**-8 * true_in_x.norm()


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("p", [3, 60])
def test_leading_dimensions_are_separate_batches(p, debias):
    x, y = randn(2, 3, 51, p, seed=1), randn(3, 52, p, seed=2)
    x[0, 1] = x[0, 1, :, :1]  # It has rank 1.
    x[1, 2, 0, 0] = torch.nan
    value, in_x, _ = outcome(x, y, debias=debias)
    assert value.isnan().tolist() == [[False] * 3, [False, False, True]]
    torch.testing.assert_close(bw_squared_rows(x, y, debias=debias), value, equal_nan=True)
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        alone = outcome(x[i, j], y[j], debias=debias)
        close(value[i, j], alone[0], 1e-11)
        close(in_x[i, j], alone[1], 1e-9)


# Masks.

MASK = torch.arange(5) < torch.tensor([[5], [2], [4]])
PADDED = randn(3, 5, 4).masked_fill(~MASK[..., None], torch.nan)
OTHER = 2 * randn(9, 4, seed=1)


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("mask", [MASK, MASK.long(), MASK.float(), MASK.numpy(), MASK.tolist()])
def test_the_marked_rows_form_one_sample(mask, debias):
    value, in_x, in_y = outcome(PADDED, OTHER, x_mask=mask, debias=debias)
    expected = outcome(PADDED[MASK], OTHER, debias=debias)
    for found, true in zip((value, in_x[MASK], in_y), expected, strict=True):
        close(found, true, 1e-12)
    assert not in_x[~MASK].any()
    close(bw_squared_rows(OTHER, PADDED, y_mask=mask, debias=debias), value, 1e-12)


@pytest.mark.parametrize("debias", [False, True])
def test_vmap_over_masks(debias):
    def distance(x, mask):
        return bw_squared_rows(x, OTHER, x_mask=mask, debias=debias)

    masks = torch.stack([MASK, MASK & (torch.arange(5) > 0), MASK & False])
    in_x, values = vmap(torch.func.grad_and_value(distance), (None, 0))(PADDED, masks)
    for k in range(2):
        expected = outcome(PADDED, OTHER, x_mask=masks[k], debias=debias)
        close(values[k], expected[0], 1e-12)
        close(in_x[k], expected[1], 1e-12)
    assert values[2].isnan()
    assert vmap(hessian(distance), (None, 0))(PADDED, masks[:1]).isnan().any()


def test_a_mask_that_can_be_read_allows_second_derivatives():
    found = hessian(lambda y: bw_squared_rows(PADDED, y, x_mask=MASK))(OTHER)
    close(found, hessian(lambda y: by_covariances(PADDED[MASK], y))(OTHER), 1e-9)


# Compiling and exporting.


class Distance(torch.nn.Module):
    def __init__(self, debias):
        super().__init__()
        self.debias = debias

    def forward(self, x, y, mask=None):
        return bw_squared_rows(x, y, x_mask=mask, debias=self.debias)


@pytest.mark.slow_but_one_in(4)
@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("is_masked", [False, True])
def test_compiled_and_exported_graphs_serve_other_numbers_of_rows(debias, is_masked):
    def inputs(n, m):
        return pair(n, m, 10), {"mask": torch.arange(n) % 5 > 0} if is_masked else {}

    module, any_size = Distance(debias), {0: torch.export.Dim.DYNAMIC}
    torch.compiler.reset()
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    program = torch.export.export(
        module, *inputs(14, 7), dynamic_shapes=[any_size] * (2 + is_masked)
    )
    torch.export.save(program, stored := io.BytesIO())
    for function, sizes in ((compiled, (9, 7)), (torch.export.load(stored).module(), (25, 40))):
        rows, options = inputs(*sizes)
        found, expected = outcome(*rows, function, **options), outcome(*rows, module, **options)
        for own, true in zip(found, expected, strict=True):
            close(own, true, 1e-10)


def test_the_meta_device():
    x = torch.empty(3, 8, 5, device="meta")
    assert bw_squared_rows(x, x[0], debias=True).shape == (3,)
    assert bw_squared_rows(x, x[0], x_mask=torch.ones(3, 8, device="meta")).shape == ()


# debias=True.


@pytest.mark.parametrize(("n", "m"), [(8, 8), (7, 7), (5, 23), (12, 9)])
def test_the_debiased_loss_is_level_and_zero_at_the_true_distribution(n, m):
    """The rows are skewed, and fewer than their features."""
    x, y = (randn(1500, count, 16, seed=seed).exp() for seed, count in ((1, n), (2, m)))
    slopes = {}
    for debias in (False, True):
        scale = torch.ones(len(x), 1, 1, dtype=torch.float64, requires_grad=True)
        values = bw_squared_rows(scale * x, y, debias=debias)
        slopes[debias] = torch.autograd.grad(values.sum(), scale)[0].flatten()

    def z_score(draws):
        return draws.mean() / draws.std() * len(draws) ** 0.5

    assert abs(z_score(values)) < 4 and abs(z_score(slopes[True])) < 4
    assert z_score(slopes[False]) > 20
    for other in (0.7 * x, 1.3 * x, x + 0.5, x * torch.tensor([0.5, 1.5]).repeat(8)):
        assert z_score(bw_squared_rows(other, y, debias=True) - values.detach()) > 4


def test_the_debiased_loss_holds_for_paired_rows():
    x = features(9, 12)
    assert all(part.abs().max() < 1e-12 for part in outcome(x, x, debias=True))
    close(bw_squared_rows(x + 2, x, debias=True), 4 * 12, 1e-10)


@pytest.mark.parametrize(("n", "m"), [(5, 5), (4, 15), (11, 6)])
def test_the_debiased_loss_uses_every_row(n, m):
    _, in_x, in_y = outcome(*pair(n, m, 6), debias=True, means=False)
    assert in_x.any(1).all() and in_y.any(1).all()
    inputs = [rows.requires_grad_() for rows in pair(n, m, 6)]
    assert gradcheck(lambda x, y: bw_squared_rows(x, y, debias=True), inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (OTHER[0], OTHER, {}, r"x must have shape \(..., rows, p\), not \(4,\)"),
        (OTHER, OTHER.numpy(), {}, "y must be a real tensor, not ndarray"),
        (OTHER, OTHER[:, :3], {}, "x has 4 features and y has 3"),
        (randn(2, 5, 4), randn(3, 5, 4), {}, r"of x, \(2,\), and of y, \(3,\), do not broadcast"),
        (OTHER, OTHER[:1], {}, "A covariance needs 2 rows, and y has 1"),
        (OTHER[:3], OTHER, {"debias": True}, "debias=True needs 4 rows, and x has 3"),
        (PADDED, OTHER, {"x_mask": MASK[0]}, r"x_mask must have shape \(3, 5\).* not \(5,\)"),
        (OTHER, PADDED, {"y_mask": MASK & False}, "y_mask marks no rows"),
        (PADDED, OTHER, {"x_mask": MASK.float().log()}, "x_mask must hold only 0 and 1.* -inf"),
    ],
)
def test_errors_name_the_argument(x, y, options, message):
    with pytest.raises(DataError, match=message):
        bw_squared_rows(x, y, **options)


def test_options_are_checked():
    with pytest.raises(OptionError, match="means='no'"):
        bw_squared_rows(OTHER, OTHER, means="no")

import mpmath
import pytest
import torch
from cases import covariance, features
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from torchsem import DataError, bw_squared, bw_squared_rows

F64 = torch.float64


def eye(p):
    return torch.eye(p, dtype=F64)


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def spd(p, seed=0, condition=10.0):
    q = torch.linalg.qr(randn(p, p, seed=seed))[0]
    matrix = q * condition ** -torch.linspace(0, 1, p, dtype=F64) @ q.T
    return (matrix + matrix.T) / 2


def gradients(a, b, function=bw_squared):
    a, b = a.clone().requires_grad_(), b.clone().requires_grad_()
    value = function(a, b)
    return value.detach(), *torch.autograd.grad(value.sum(), (a, b))


def exact(a, b):
    """The distance and its gradient in b, with 60 digits."""

    def power(matrix, exponent):
        values, vectors = mpmath.eigsy((matrix + matrix.T) / 2)
        return vectors * mpmath.diag([v**exponent for v in values]) * vectors.T

    with mpmath.workdps(60):
        p = len(a)
        a, b = mpmath.matrix(a.tolist()), mpmath.matrix(b.tolist())
        root = power(a, 0.5)
        total = a + b - 2 * power(root * b * root, 0.5)
        slope = mpmath.eye(p) - root * power(root * b * root, -0.5) * root
        rows = [[float(x) for x in row] for row in slope.tolist()]
        return float(sum(total[i, i] for i in range(p))), torch.tensor(rows, dtype=F64)


def test_scaled_identities():
    value, in_a, in_b = gradients(eye(3), 4 * eye(3))
    assert value == pytest.approx(3)
    torch.testing.assert_close(in_a, -eye(3))
    torch.testing.assert_close(in_b, eye(3) / 2)


def double_backward(function):
    return lambda x: torch.autograd.functional.hessian(function, x)


@pytest.mark.parametrize(
    "second",
    [
        double_backward,
        hessian,
        lambda f: jacrev(jacrev(f)),
        lambda f: jacrev(jacfwd(f)),
        lambda f: jacfwd(jacfwd(f)),
    ],
)
def test_second_derivative_at_repeated_eigenvalues(second):
    curvature = second(lambda c: bw_squared(eye(3), c * eye(3)))
    assert float(curvature(torch.tensor(4.0, dtype=F64))) == pytest.approx(0.1875, abs=1e-12)


def test_third_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="second derivatives only"):
        grad(grad(grad(lambda c: bw_squared(eye(3), c * eye(3)))))(torch.tensor(4.0, dtype=F64))


@pytest.mark.parametrize("condition", [1e1, 1e3, 1e4, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("relation", ["unrelated", "close"])
def test_against_high_precision(condition, relation):
    a = spd(6, 1, condition)
    root = torch.linalg.cholesky(a)
    b = spd(6, 2, condition) if relation == "unrelated" else root @ spd(6, 3, 2.0) @ root.T
    b = (b + b.T) / 2
    value, in_a, in_b = gradients(a, b)
    true_value, true_in_b = exact(a, b)
    # Rounding an input moves the value by eps·√condition and the gradient by eps·condition.
    assert abs(value - true_value) < 1e-13 + 1e-15 * condition**0.5
    for found, true in ((in_b, true_in_b), (in_a, exact(b, a)[1])):
        assert (found - true).norm() < max(1e-8, 1e-15 * condition) * (1 + true.norm())


def test_variables_in_very_different_units_keep_their_accuracy():
    units = torch.logspace(3, -3, 5, dtype=F64)
    a, b = (spd(5, seed) * units * units[:, None] for seed in (1, 2))
    value, _, in_b = gradients(a, b)
    true_value, true_in_b = exact(a, b)
    assert value == pytest.approx(true_value, rel=1e-12)
    torch.testing.assert_close(in_b, true_in_b, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (spd(3, 1), spd(3, 2)),
        (spd(3, 1), spd(3, 1)),
        (eye(3), 2 * eye(3)),
        (torch.stack([spd(3, 1), eye(3)]), spd(3, 2)),
    ],
    ids=["generic", "equal", "repeated", "broadcast"],
)
def test_against_finite_differences(a, b):
    inputs = (a.clone().requires_grad_(), b.clone().requires_grad_())
    assert gradcheck(bw_squared, inputs, check_forward_ad=True)
    assert gradgradcheck(bw_squared, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize(("rank_a", "rank_b"), [(2, 5), (5, 2), (2, 3), (1, 1)])
def test_singular_arguments_along_their_rank(rank_a, rank_b):
    def from_factors(x, y):
        return bw_squared(x @ x.T, y @ y.T)

    x, y = randn(4, rank_a, seed=1).requires_grad_(), randn(4, rank_b, seed=2).requires_grad_()
    procrustes = x.square().sum() + y.square().sum() - 2 * torch.linalg.svdvals(x.T @ y).sum()
    torch.testing.assert_close(from_factors(x, y), procrustes, atol=1e-12, rtol=0)
    assert gradcheck(from_factors, (x, y))
    assert gradgradcheck(from_factors, (x, y))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_distance_to_itself(dtype, scale):
    for matrix in (eye(5), spd(5, 4, 1e3)):
        a = (scale * matrix).to(dtype)
        value, in_a, in_b = gradients(a, a)
        assert value.dtype == dtype
        assert 0 <= value < 1e-12 * scale
        assert max(in_a.abs().max(), in_b.abs().max()) < 1e-8


def test_autocast_does_not_lower_precision(holzinger):
    s = torch.tensor(holzinger.filter(like="x").drop(columns="sex").cov(ddof=0).to_numpy()).float()
    with torch.autocast("cpu", torch.bfloat16):
        value = bw_squared(s, 1.1 * s)
    assert value.dtype == torch.float32
    assert float(value) == pytest.approx(float(s.trace()) * (1.1**0.5 - 1) ** 2, rel=1e-5)
    assert float(value) == pytest.approx(0.0273, abs=5e-5)


@pytest.mark.parametrize(
    "transform",
    [
        vmap,
        lambda f: torch.compile(f, backend="aot_eager", fullgraph=True),
        lambda f: torch.compile(vmap(f), backend="aot_eager", fullgraph=True),
    ],
    ids=["vmap", "compile", "both"],
)
def test_transforms_give_the_eager_value_and_gradient(transform):
    x = randn(4, 2)
    a, b = torch.stack([spd(4, 1), x @ x.T]), torch.stack([spd(4, 2), spd(4, 3)])
    torch.testing.assert_close(gradients(a, b, transform(bw_squared)), gradients(a, b))


def test_vmap_of_hessian_equals_a_loop():
    a, b = torch.stack([spd(3, 1), eye(3)]), spd(3, 2)
    batched = vmap(hessian(bw_squared, argnums=1), in_dims=(0, None))(a, b)
    looped = [double_backward(lambda m, x=x: bw_squared(x, m))(b) for x in a]
    torch.testing.assert_close(batched, torch.stack(looped))


@pytest.mark.parametrize(
    ("bad", "quality"),
    [([[1.0, 2], [2, 1]], "positive semidefinite"), ([[1.0, 0.5], [0, 1]], "symmetric")],
)
def test_invalid_arguments(bad, quality):
    bad = torch.tensor(bad, dtype=F64)
    with pytest.raises(DataError, match=f"first argument .a. is not {quality}"):
        bw_squared(bad, eye(2))
    with pytest.raises(DataError, match=f"second argument .b. is not {quality}"):
        bw_squared(eye(2), bad)
    values = vmap(bw_squared)(torch.stack([bad, eye(2)]), 4 * eye(2).expand(2, 2, 2))
    assert values[0].isnan()
    assert values[1] == pytest.approx(2)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_non_finite_member_spoils_only_itself(poison):
    a = eye(3).repeat(2, 1, 1)
    a[0, 1, 1] = poison
    value, in_a, _ = gradients(a, 4 * eye(3))
    assert value[0].isnan()
    assert in_a[0].isnan().all()
    torch.testing.assert_close(in_a[1], -eye(3))


def test_shapes_and_dtypes():
    assert bw_squared(eye(2).expand(3, 1, 2, 2), eye(2).expand(4, 2, 2)).shape == (3, 4)
    assert bw_squared(eye(2).expand(0, 2, 2), eye(2)).shape == (0,)
    assert bw_squared(eye(2).half(), eye(2).bfloat16()).dtype == torch.float32
    assert bw_squared(eye(2).float(), eye(2)).dtype == F64
    for a, b in ((eye(2), eye(3)), (eye(2)[0], eye(2)), (eye(2).numpy(), eye(2))):
        with pytest.raises(DataError):
            bw_squared(a, b)


@pytest.mark.parametrize("rows", [(30, 30), (30, 400), (400, 70), (400, 400)])
def test_singular_float32_matrices_give_what_their_rows_give(rows, monkeypatch):
    """With 400 rows, LayerNorm alone makes them singular."""
    monkeypatch.delattr("torchsem._linalg.distance.transport.by_singular_values")
    x, y = (
        torch.nn.functional.layer_norm(features(n, 96, 10 * k), (96,)) for k, n in enumerate(rows)
    )
    found = []
    for is_exact in (False, True):
        own = [z.clone().requires_grad_() for z in (x, y)]
        covs = (covariance(z).float() for z in own)
        value = bw_squared_rows(*own, means=False) if is_exact else bw_squared(*covs)
        found.append((value.double(), *torch.autograd.grad(value, own)))
    for a, b in zip(*found, strict=True):
        assert (a - b).norm() < 1e-3 * b.norm()

"""What a training loop leaves in the module, and the inputs that it may use."""

import copy
import warnings

import pytest
import torch
from cases import (
    ITEMS,
    THREE,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
    features,
    generator,
    randn,
)
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrize, prune
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

from torchsem import BWLoss, DataError, OptionWarning, SEMModule, bw_squared

TEXT, COV = factor_text(3, 2), factor_cov(3, 2)


def double(text=TEXT, **options):
    return SEMModule(text, dtype=torch.float64, **options)


def train(loss, parameters, batches, lr=0.02):
    optimiser = torch.optim.Adam(parameters, lr)
    for batch in batches:
        optimiser.zero_grad()
        (value := loss(*batch) if isinstance(batch, tuple) else loss(batch)).backward()
        optimiser.step()
    return value


def test_columns_rows_and_matrices_in_lists_keep_their_graph():
    model, x = double(), draw(COV, 200).requires_grad_()
    columns = dict(reversed(list(zip(model.observed, x.T, strict=True))))
    for call in (
        model.eval().loss,
        BWLoss(model, standardize=True).eval(),
        lambda v: model.scores(v).pow(3).sum(),
    ):
        expected = torch.autograd.grad(call(x), x)[0]
        for given in (columns, list(x), [list(row) for row in x]):
            close(torch.autograd.grad(call(given), x, retain_graph=True)[0], expected, 1e-10)
    matrices = [covariance(x[:150]), covariance(x[50:])]
    found = [model.solve(cov).sum() for cov in (matrices, torch.stack(matrices))]
    close(*(torch.autograd.grad(each, x, retain_graph=True)[0] for each in found), 1e-10)
    with pytest.raises(DataError, match="differ in shape"):
        model.loss([x[0], x[1, :3]])


@pytest.mark.slow_but_one_in(5)
@pytest.mark.parametrize(
    "build", [{}, {"means": True}, {"groups": [0, 1]}, {"groups": [0, 1], "means": False}]
)
@pytest.mark.parametrize(
    "options", [{"standardize": True}, {"standardize": True, "momentum": 0.2}, {}]
)
def test_scores_after_training_are_those_after_a_fit(build, options):
    group = torch.arange(200) % 2 if "groups" in build else None
    x = draw(COV, 200) + (0 if group is None else 0.3 * group[:, None])
    x = 5 * x + 10 if options else x + 2
    trained, fitted = double(**build), double(**build)
    fitted.fit(x, group=group, standardize=bool(options))
    train(BWLoss(trained, **options), trained.parameters(), [(x, group)] * 300, lr=0.05)
    close(trained.scores(x, group=group), fitted.scores(x, group=group), 0.01)


def test_the_units_settle_on_those_of_small_batches_that_drift():
    model, x = SEMModule(TEXT), (5 * draw(COV, 600, 16) + 10).float()
    criterion = BWLoss(model, standardize=True)
    for step, batch in enumerate(x):
        criterion(batch * min(1, step / 50 + 0.01))
    scores, expected = (
        model.scores(x.flatten(0, 1)),
        SEMModule(TEXT).scores((x.flatten(0, 1) - 10) / 5),
    )
    close(scores.mean(0), expected.mean(0), 0.06)
    close(scores.std(0), expected.std(0), 0.03)


def test_only_training_changes_the_units(holzinger):
    model, x = double(THREE), torch.tensor(holzinger[ITEMS].to_numpy())
    model.fit(x, standardize=True)
    before = model.scores(x)
    model.loss(x / 2).backward()
    with torch.no_grad():
        BWLoss(model, standardize=True)(x / 2)
    BWLoss(model).eval()(x / 2)
    assert torch.equal(model.scores(x), before)
    fresh = double(THREE)
    fresh.loss(x)
    close(fresh.scores(x).mean(0), 0, 1e-10)


def test_factors_with_the_same_items_do_not_stay_equal(holzinger):
    text = f"a + b + c =~ {' + '.join(ITEMS)}; a ~~ 0*b + 0*c; b ~~ 0*c"
    model, x = SEMModule(text), torch.tensor(holzinger[ITEMS].to_numpy()).float()
    assert torch.equal(model.theta, SEMModule(text).theta)
    assert train(BWLoss(model, standardize=True), model.parameters(), [x] * 500) < 0.016


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_feature_that_dies_under_momentum_shows_in_the_loss(dtype):
    criterion = BWLoss(SEMModule(TEXT, dtype=dtype), standardize=True, momentum=0.1)
    largest = 0
    for step, x in enumerate(draw(COV, 400, 256).to(dtype)):
        x[:, 0] = x[:, 0] if step < 20 else 0.7
        loss = criterion(x.requires_grad_())
        largest = max(largest, float(torch.autograd.grad(loss, x)[0].abs().max()))
        if step in (120, 399):
            close(loss, BWLoss(criterion.model, standardize=True)(x), 0.06)
    assert largest < 0.05


@pytest.mark.parametrize("reentrant", [False, True])
def test_momentum_with_several_checkpointed_calls_before_the_backward(reentrant):
    def run(call):
        criterion, x = (
            BWLoss(double(), standardize=True, momentum=0.3),
            randn(3, 30, 6).requires_grad_(),
        )
        for _ in range(2):
            sum(call(criterion, x[k]) for k in (0, 1, 0, 2)).backward()
        return x.grad, criterion.model.raw_loadings.grad, *criterion.buffers()

    wrapped = run(lambda f, x: checkpoint(f, x, use_reentrant=reentrant))
    for a, b in zip(wrapped, run(lambda f, x: f(x)), strict=True):
        close(a, b, 1e-12)


def test_momentum_does_not_stall_in_half_precision():
    criterion = BWLoss(SEMModule(TEXT), momentum=0.002).bfloat16()
    criterion.num_batches_tracked += 10**6
    criterion.running_cov += torch.eye(6)
    for x in 1.2 * draw(COV, 400, 64):
        criterion(x.bfloat16())
    close(criterion.running_cov.diagonal(), 1.44 - 0.44 * 0.998**400, 0.03)


@pytest.mark.parametrize("rows", [4, 40])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"momentum": 0.1}])
def test_a_batch_may_lack_a_group(rows, options):
    x, model = draw(COV, rows).requires_grad_(), double(groups=["a", "b", "c"])
    loss = BWLoss(model, **options)(x, ["b"] * rows)
    close(loss, BWLoss(double(means=True), **options)(x), 1e-7)
    in_x, in_loadings = torch.autograd.grad(loss, [x, model.raw_loadings])
    assert in_x.isfinite().all() and in_loadings[1].any() and not in_loadings[[0, 2]].any()


def test_momentum_keeps_each_groups_moments():
    x, group = draw(COV, 60), torch.tensor([0] * 25 + [1, 0] * 10 + [1] * 15)
    criterion = BWLoss(double(groups=[0, 1]), momentum=1e-3)
    for batch, labels in zip(
        (x[:20], x[25:45], x[45:55]), (group[:20], group[25:45], group[45:55]), strict=True
    ):
        criterion(batch, labels)
    assert criterion.num_batches_tracked.tolist() == [2, 2]
    close(criterion.running_cov[1], covariance(torch.cat([x[25:45:2], x[45:55]])), 1e-12)


def test_a_hook_that_changes_sigma_changes_the_loss():
    model, x = double(), draw(COV, 50)
    expected = 4 * model.loss(x / 2)
    model.register_forward_hook(lambda module, inputs, cov: 4 * cov)
    close(model.loss(x), expected, 1e-10)


@pytest.mark.parametrize(
    "alter",
    [
        lambda model: model.raw_uniqueness.requires_grad_(False),
        lambda model: prune.identity(model, "raw_loadings"),
        lambda model: parametrize.register_parametrization(
            model, "raw_loadings", torch.nn.Identity()
        ),
    ],
)
def test_fit_says_what_it_overrides(alter):
    model = double()
    alter(model)
    with pytest.warns(OptionWarning, match="frozen|pruned or parametrized"):
        result = model.fit(draw(COV, 500))
    close(model(), result.implied_cov, 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"observed": ["x2", "x1", "x3", "x4", "x5", "x6"]},
        {"groups": ["b", "a"]},
        {"spec": "f2 =~ x1 + x2 + x3; f1 =~ x4 + x5 + x6"},
    ],
)
def test_a_state_does_not_load_into_a_permuted_model(options):
    state = SEMModule(TEXT, groups=["a", "b"]).state_dict()
    with pytest.raises(RuntimeError, match="in the order"):
        SEMModule(**{"spec": TEXT, "groups": ["a", "b"], **options}).load_state_dict(state)
    averaged = {name: (x.float() + x.float()) / 2 for name, x in state.items()}
    SEMModule(TEXT.replace("x", "y"), groups=["a", "b"]).load_state_dict(averaged)


def test_reset_parameters_gives_a_new_module():
    with torch.device("meta"):
        criterion = BWLoss(SEMModule(TEXT + "\nx1 ~~ start(0.2)*x4"), momentum=0.1)
    criterion.to_empty(device="cpu")
    for module in criterion.modules():
        module.reset_parameters()
    expected = BWLoss(SEMModule(criterion.model.spec), momentum=0.1).state_dict()
    torch.testing.assert_close(criterion.state_dict(), expected, atol=0, rtol=0)


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        found = function(*arguments, **(options or {}))
        tensors = (x for x in tree_leaves(found) if isinstance(x, torch.Tensor))
        assert not any(x.is_meta and x.dtype == torch.float64 for x in tensors), function
        return found


@pytest.mark.parametrize("extra", ["", "f2 ~ f1; x1 ~~ x4; x2 ~ 1", "x1 ~~ r*x2 + r*x3"])
def test_a_device_without_float64_gets_none(extra, monkeypatch):
    """The meta device stands in for Apple's, which these machines may not have."""
    monkeypatch.setattr("torchsem._runtime._WITHOUT_FLOAT64", ("meta",))
    criterion = BWLoss(SEMModule(f"{TEXT}\n{extra}"), standardize=True, momentum=0.1)
    with NoFloat64():
        model = copy.deepcopy(criterion).to("meta").model
        for x in (torch.empty(rows, 6, device="meta", requires_grad=True) for rows in (4, 40)):
            total = criterion.to("meta")(x) + model.loss(x) + model().sum() + model.scores(x).sum()
            total.backward()
        assert model.sample(3).is_meta and x.grad.is_meta


@pytest.mark.parametrize("extra", ["", "x1 ~~ x4", "x2 ~ 1"])
def test_gradients_have_the_strides_that_ddp_expects(extra):
    model = SEMModule(f"{TEXT}\n{extra}")
    model.loss(draw(COV, 40).float()).backward()
    assert all(raw.grad.stride() == raw.stride() for raw in model.parameters())


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize(("rows", "momentum"), [(8, 0.1), (128, 0.1), (128, 0.01)])
def test_an_encoder_cannot_hide_behind_momentum(rows, momentum):
    """It could shrink its output, let its mean drift, or outrun the running correlations."""
    text = TEXT.replace(" x", " 0.8*x") + "; f1 ~~ 1*f1 + 0.3*f2; f2 ~~ 1*f2"
    x, first, second = features(1000, 24).float() + 1, randn(24, 32) / 5, randn(32, 6, seed=1) / 6
    first, second = first.float().requires_grad_(), second.float().requires_grad_()
    criterion = BWLoss(SEMModule(text), standardize=True, momentum=momentum)
    batches = torch.randint(700, (600, rows), generator=generator(0))

    def loss(chosen):
        return criterion((x[chosen] @ first).relu() @ second)

    train(loss, [first, second, *criterion.parameters()], batches, lr=0.01)
    criterion.eval()
    assert loss(torch.arange(700, 1000)) < 0.25


@pytest.mark.parametrize("standardize", [False, True])
def test_momentum_scales_the_features_gradient_by_itself(standardize):
    criterion, x = BWLoss(double(), standardize, 0.05), 1.5 * draw(COV, 500).requires_grad_()
    for _ in range(30):
        criterion(x)
    found, plain = (
        torch.autograd.grad(f(x), x)[0] for f in (criterion, BWLoss(double(), standardize))
    )
    close(found, 0.05 * plain, 1e-10)
    assert torch.autograd.gradcheck(lambda x: copy.deepcopy(criterion)(x), x[:9], fast_mode=True)


@pytest.mark.parametrize("call", ["loss", "bw_squared", "solve"])
def test_a_change_in_place_before_a_second_derivative_is_never_silently_wrong(call):
    def penalty(change):
        model, x = double(), draw(COV, 400).requires_grad_()
        given = x * 1 if call == "loss" else covariance(x)
        calls = {"loss": model.loss, "solve": model.solve}
        value = calls.get(call, lambda cov: bw_squared(cov, model()))(given).sum()
        if change:
            given.relu_()
        return torch.autograd.grad(value, x, create_graph=call != "solve")[0]

    expected = penalty(False)
    try:
        close(penalty(True), expected, 1e-10)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"debias": True}])
def test_a_trace_follows_its_input(options):
    criterion, (first, second) = BWLoss(double(), **options).eval(), draw(COV, 2, 40)
    close(make_fx(criterion)(first)(2 * second), criterion(2 * second), 1e-10)


@pytest.mark.slow
def test_solve_restarts_inside_a_checkpoint_as_it_does_outside():
    """Small batches of noise, on which the solver often needs its restarts."""
    model = double()

    def run(x):
        return model.solve(covariance(x)).nan_to_num().sum()

    with warnings.catch_warnings(action="ignore"):
        for x in randn(12, 32, 6).requires_grad_():
            values = checkpoint(run, x, use_reentrant=False), run(x)
            found = [torch.autograd.grad(value, x)[0].nan_to_num() for value in values]
            close(*values, 1e-10), close(*found, 1e-8)

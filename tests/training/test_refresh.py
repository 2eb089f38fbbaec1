"""`BWLoss(refresh=k)` against the exact step, and through all that a training loop does to it."""

import copy
import pickle

import pytest
import torch
from cases import close, draw, factor_cov, factor_text, features, randn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torchsem import BWLoss, OptionError, OptionWarning, SEMModule

TEXT, COV = factor_text(6, 2), factor_cov(4, 3)  # The model is wrong.
GROUP, MASK = torch.arange(48) % 2, torch.arange(48) % 5 > 0
CASES = {
    "plain": ({}, {}, {}),
    "standardize": ({}, {"standardize": True}, {}),
    "means": ({"means": True}, {}, {}),
    "a mask": ({}, {"standardize": True}, {"mask": MASK}),
    "groups": ({"groups": [0, 1]}, {"standardize": True}, {"group": GROUP}),
    "pairs and predictors": ({"spec": factor_text(5, 2) + "; x1 ~~ x7; f1 ~ x11 + x12"}, {}, {}),
    "a matrix": ({"spec": factor_cov(6, 2)}, {}, {}),
    "a singular matrix": ({"spec": randn(12, 5) @ randn(12, 5).T}, {}, {}),
}


def criterion(name="plain", refresh=4, dtype=torch.float64):
    build, options, _ = CASES[name]
    build = {"spec": TEXT} | build
    model = build["spec"] if torch.is_tensor(build["spec"]) else SEMModule(**build)
    return BWLoss(model, momentum=0.1, refresh=refresh, **options).to(dtype)


def batch(step, rows=48):
    return draw(COV, rows, seed=step) + 0.5


def outcome(loss, x, **arguments):
    x = x.clone().requires_grad_()
    value = loss(x, **arguments)
    in_x, *others = torch.autograd.grad(value, [x, *loss.parameters()])
    return value.detach(), in_x, torch.cat([torch.ones(1), *(g.flatten() for g in others)])


def gap(a, b):
    return float(((a - b).norm() / b.norm()).detach())


@pytest.mark.parametrize("name", CASES)
def test_a_refresh_is_exact_and_the_steps_between_are_near(name):
    kept, exact = criterion(name), criterion(name, 1)
    for step in range(20):
        found, wanted = (outcome(x, batch(step), **CASES[name][2]) for x in (kept, exact))
        gaps = list(map(gap, found, wanted))
        if step % 4 == 0:
            assert max(gaps) < 1e-4
        elif step > 8:
            assert gaps[0] < 0.02 and gaps[1] < 0.06 and gaps[2] < 0.2
    for buffer, value in exact.named_buffers():
        close(kept.get_buffer(buffer), value, 1e-12)


def test_the_value_follows_parameters_that_move_between_refreshes():
    kept, exact = criterion(refresh=100), criterion(refresh=1)
    for loss in (kept, exact):
        before = loss(x := batch(0, 2000))
        with torch.no_grad():
            loss.model.raw_loadings *= 1.1
            loss.model.raw_uniqueness *= 1.1
    assert gap(kept(x), exact(x)) < 0.02 < gap(before, exact(x)) / 3


class Decompositions(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(name in str(function) for name in ("eigh", "svd", "cholesky"))
        return function(*args, **kwargs or {})


def test_only_every_fourth_step_decomposes_a_matrix():
    loss, has_any = criterion(dtype=torch.float32), []
    for x in [batch(step).float() for step in range(9)]:
        with Decompositions() as seen:
            outcome(loss, x)
        has_any.append(seen.count > 0)
    assert has_any == [step % 4 == 0 for step in range(9)]


@pytest.mark.parametrize("standardize", [False, True])
def test_a_singular_covariance_that_moves_fast_leaves_the_gradient_pointing_the_right_way(
    standardize,
):
    """Eight rows of 96 features after LayerNorm, one of them dead, which change at every step."""
    losses = [BWLoss(SEMModule(factor_text(24, 4)), standardize, 0.1, refresh=k) for k in (8, 1)]
    mixing = torch.eye(96).double()
    for step in range(16):
        mixing = mixing + 0.02 * randn(96, 96, seed=step)
        x = (features(8, 96, seed=10 * step) @ mixing).index_fill(1, torch.tensor(5), 0).float()
        (value, found, _), (exact, wanted, _) = (outcome(loss, x) for loss in losses)
        assert torch.cosine_similarity(found.flatten(), wanted.flatten(), 0) > 0.6
        assert found.norm() < 1.5 * wanted.norm() and gap(value, exact) < 0.3


def test_it_learns_the_true_uniquenesses():
    loss = BWLoss(SEMModule(factor_text(4, 3)), momentum=0.02, refresh=8)
    optimiser = torch.optim.Adam(loss.parameters(), 0.01)
    for x in draw(COV, 250, 64).float():
        optimiser.zero_grad()
        loss(x).backward()
        optimiser.step()
    close(loss.model(), COV, 0.1)
    close(
        (loss.model.uniqueness / (1 - torch.linspace(0.5, 0.8, 4).repeat(3) ** 2)).mean(), 1, 0.03
    )


@pytest.mark.parametrize("name", ["standardize", "groups", "a matrix"])
def test_a_resumed_run_goes_on_as_it_would_have(name):
    loss, arguments = criterion(name), CASES[name][2]
    for step in range(6):
        loss(batch(step), **arguments)
    (loaded := criterion(name)).load_state_dict(loss.state_dict())
    twins = loaded, copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))
    for step in range(6, 10):
        wanted = outcome(loss, batch(step), **arguments)
        for twin in twins:
            assert all(map(torch.equal, outcome(twin, batch(step), **arguments), wanted))


def test_a_state_loads_with_or_without_refresh():
    for saved, loaded in ((4, 1), (1, 4)):
        first, second, exact = (
            criterion(refresh=saved),
            criterion(refresh=loaded),
            criterion(refresh=1),
        )
        first(batch(0)), exact(batch(0)), second(batch(5))
        second.load_state_dict(first.state_dict())
        assert gap(second(batch(1)), exact(batch(1))) < 1e-6


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_nothing(reentrant):
    plain, checked = criterion("standardize"), criterion("standardize")
    for step in range(0, 8, 2):  # Two calls wait for each backward.
        gradients = []
        for call in (plain, lambda x: checkpoint(checked, x, use_reentrant=reentrant)):
            inputs = [batch(step + k).requires_grad_() for k in range(2)]
            sum(map(call, inputs)).backward()
            gradients.append(torch.cat([x.grad for x in inputs]))
        close(*gradients, 1e-12)
    close(checked.model.raw_loadings.grad, plain.model.raw_loadings.grad, 1e-12)
    assert checked.num_batches_tracked == 8


@pytest.mark.parametrize("name", ["plain", "standardize"])
@pytest.mark.parametrize("spoiled_step", [2, 4])
def test_a_batch_with_a_nan_leaves_no_trace(name, spoiled_step):
    loss, exact = criterion(name), criterion(name, 1)
    for step in range(7):
        x = (
            batch(step).index_fill(0, torch.tensor(3), torch.nan)
            if step == spoiled_step
            else batch(step)
        )
        value, wanted = loss(x), exact(x)
        assert value.isnan() == (step == spoiled_step)
    close(loss.running_cov, exact.running_cov, 1e-12)
    assert gap(value, wanted) < 0.03


def test_a_group_may_be_absent():
    loss, exact = criterion("groups"), criterion("groups", 1)
    for step in range(12):
        group = GROUP * (step not in (0, 9))
        value, wanted = loss(batch(step), group), exact(batch(step), group)
        assert value.isfinite() and (step < 8 or gap(value, wanted) < 0.03)


def test_what_it_cannot_do_is_said():
    with pytest.raises(OptionError, match="needs momentum"):
        BWLoss(SEMModule(TEXT), refresh=8)
    with pytest.raises(OptionError, match="refresh must be a whole number"):
        BWLoss(SEMModule(TEXT), momentum=0.1, refresh=0)
    loss, x = criterion(), batch(0).requires_grad_()
    with pytest.raises(OptionError, match="first derivatives only"):
        torch.autograd.grad(loss(x), x, create_graph=True)
    loss.model.register_forward_hook(lambda *_: None)
    with pytest.warns(OptionWarning, match="refresh= has no effect"):
        loss(x)


def test_eval_mode_and_compiled_code():
    loss, twin = criterion(), criterion()
    compiled = torch.compile(twin, backend="eager")
    for step in range(3):
        assert compiled(batch(step)) == loss(batch(step))
    assert loss.eval()(batch(0)) == BWLoss(loss.model).eval()(batch(0))

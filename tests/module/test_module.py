import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch
from cases import (
    HERE,
    ITEMS,
    THREE,
    close,
    covariance,
    fit_case,
    generator,
    randn,
    read_data,
    reference,
)

from torchsem import BWLoss, OptionError, SEMModule
from torchsem.datasets import PAPER_MODEL

HARD = [
    PAPER_MODEL,
    reference("democracy")["model"],
    "f =~ x1 + a*x2 + a*x3; g =~ x4 + 0.5*x5 + x6; h =~ x7 + x8; f ~~ 0.3*g + r*h; g ~~ r*h",
    "f =~ x1 + x2 + x3; x1 ~~ v*x1 + x2; x2 ~~ v*x2; y ~ f + z; x3 ~ z",
]


def test_sigma_is_the_papers_formula(holzinger):
    model = SEMModule(PAPER_MODEL, dtype=torch.float64)
    result = model.fit(holzinger)
    effects = torch.linalg.inv(torch.eye(3) - model.paths)
    close(model.factor_cov, effects.T @ model.disturbance_cov @ effects, 1e-12)
    close(
        model(),
        model.loadings @ model.factor_cov @ model.loadings.T + model.uniqueness.diag(),
        1e-12,
    )
    close(model(), result.implied_cov, 1e-12)
    close(model.theta, result.theta, 1e-12)
    close(model.uniqueness, model.raw_uniqueness[0].square(), 1e-15)
    assert model.paths[0, 2] > 0 and model.paths[2, 0] == 0


def test_stand_ins_are_not_shown(holzinger):
    model = SEMModule("f =~ x1 + x2 + x3; x3 ~ x4; x2 ~~ x3; f ~ x5", dtype=torch.float64)
    table = model.fit(holzinger).estimates()
    assert model.loadings.shape == (5, 1) and model.factor_cov.shape == (1, 1)
    close(model.loadings[:3, 0], list(table.est[table.op == "=~"]), 1e-10)
    variances = table[table.lhs == table.rhs].set_index("lhs").est
    close(model.uniqueness, list(variances[model.observed]), 1e-10)
    close(model.residual_cov.diag(), model.uniqueness, 1e-12)


@pytest.mark.parametrize("text", HARD)
@pytest.mark.parametrize("identification", ["auto", "marker"])
def test_any_raw_values_keep_the_constraints(text, identification):
    model = SEMModule(text, identification=identification, dtype=torch.float64)
    for seed in range(20):
        with torch.no_grad():
            for k, parameter in enumerate(model.parameters()):
                parameter.copy_(2 * randn(*parameter.shape, seed=100 * seed + k))
        for matrix in (model.disturbance_cov, model.residual_cov):
            assert torch.linalg.eigvalsh(matrix)[0] > -1e-10
        before = model()
        model.set_theta(model.theta)
        close(model(), before, 1e-7 * float(before.detach().abs().max()))


def test_weight_decay_moves_no_fixed_value_and_breaks_no_tie():
    model = SEMModule(HARD[2])
    optimiser, x = (
        torch.optim.AdamW(model.parameters(), 0.05, weight_decay=0.5),
        randn(64, 8).float(),
    )
    for _ in range(50):
        optimiser.zero_grad()
        model.loss(x).backward()
        optimiser.step()
    loadings, omega = model.loadings, model.disturbance_cov
    assert loadings[0, 0] == 1 and loadings[4, 1] == 0.5 and loadings[0, 1] == 0
    assert loadings[1, 0] == loadings[2, 0] and omega[0, 2] == omega[1, 2] and omega[0, 1] == 0.3


@pytest.mark.parametrize("name", ["paper", "democracy", "groups_scalar", "ordinal", "missing"])
def test_copies_and_state_dicts(name):
    model, _ = fit_case(name, "ml" if name == "missing" else "bw")
    fresh, buffer = SEMModule(model.spec, **model._options, dtype=torch.float64), io.BytesIO()
    torch.save(model.state_dict(), buffer)
    buffer.seek(0)
    fresh.load_state_dict(torch.load(buffer, weights_only=True))
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(), model())
        assert torch.equal(other.sample(5, generator(0)), model.sample(5, generator(0)))
    assert model.float()().dtype == torch.float32 and model.half()().dtype == torch.float32


def test_another_models_state_is_refused():
    state = SEMModule(THREE).state_dict()
    for other in (SEMModule(THREE, bounds=False), SEMModule(THREE, identification="marker")):
        with pytest.raises(RuntimeError, match="The state is of a model with"):
            other.load_state_dict(state)


def test_stored_files_of_format_1_open(holzinger):
    stored = torch.load(HERE / "data" / "format1.pt", weights_only=False)
    criterion = BWLoss(SEMModule(stored["text"], dtype=torch.float64), momentum=0.1)
    criterion.load_state_dict(stored["state"])
    x = torch.tensor(holzinger[criterion.model.observed].to_numpy()[:5])
    for model in (criterion.model, stored["module"].model):
        close(model(), stored["cov"], 1e-12)
        close(model.scores(x), stored["scores"], 1e-10)


@pytest.mark.parametrize("which", range(2))
def test_format_1_opens_where_group_equal_now_ties_otherwise(which, holzinger):
    stored = torch.load(HERE / "data" / "format1_groups.pt", weights_only=False)[which]
    loaded = SEMModule(stored["text"], **stored["options"], dtype=torch.float64)
    loaded.load_state_dict(stored["state"])
    assert stored["state"]["_format"][0] == 1
    for model in (loaded, stored["module"], copy.deepcopy(stored["module"])):
        close(model(), stored["cov"], 1e-10)
        close(model.implied_mean, stored["mean"], 1e-10)
        loaded.load_state_dict(model.state_dict())
    assert stored["module"].fit(holzinger, group="school").status == "converged"


@pytest.mark.parametrize(
    ("name", "options"),
    [("momentum", {"standardize": True, "momentum": 0.1}), ("debias", {"debias": True, "seed": 3})],
)
def test_stored_losses_of_format_2_open_and_go_on(name, options):
    everything = torch.load(HERE / "data" / "format2_losses.pt", weights_only=False)
    stored, x = everything[name], everything["rows"]
    loaded = BWLoss(SEMModule("f =~ x1 + x2 + x3 + x4"), **options)
    loaded.load_state_dict(stored["state"])
    expected = stored["state"] | {"model._format": torch.tensor([4, 1])}
    torch.testing.assert_close(loaded.state_dict(), expected, atol=0, rtol=0)
    for criterion in (loaded, stored["criterion"]):
        close(criterion.model.scores(x), stored["scores"], 1e-5)
    assert loaded(x) == stored["criterion"](x) and loaded.num_batches_tracked == 4


@pytest.mark.parametrize("version", [2, 3])
def test_stored_models_of_ordered_items_score_as_they_did(version):
    stored = torch.load(HERE / "data" / f"format{version}_ordered.pt", weights_only=False)
    loaded = SEMModule("f =~ u1 + u2 + u3 + u4", **stored["options"], dtype=torch.float64)
    loaded.load_state_dict(stored["state"])
    again = SEMModule("f =~ u1 + u2 + u3 + u4", **stored["options"], dtype=torch.float64)
    again.load_state_dict(loaded.state_dict())
    data = read_data("likert.csv").clip(2, 4).assign(g=["a", "b"] * 100)
    data["u1"] = data.u1.astype("category").cat.as_ordered()
    if version == 3:
        data["u2"] = data.u2.map({2: "low", 3: "middling", 4: "high"})
    for model in (loaded, again, stored["module"]):
        close(model.scores(data.head(8), group="g").to_numpy(), stored["scores"], 1e-10)


def test_results_pickle(holzinger):
    result = SEMModule(THREE).fit(holzinger)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize("text", HARD)
def test_nothing_is_created_on_a_fixed_device(text):
    for model in (SEMModule(text).to("meta"), SEMModule(text, device="meta")):
        p = len(model.observed)
        for rows in (4, 40):
            x = torch.empty(rows, p, device="meta", requires_grad=True)
            loss = model.loss(x) + BWLoss(model, standardize=True, momentum=0.1)(x)
            loss.backward()
            assert loss.is_meta and x.grad.is_meta
        assert model().is_meta and model.scores(x).is_meta and model.loadings.is_meta


def test_set_theta_checks_its_values():
    model = SEMModule("f =~ x1 + x2 + x3")
    with pytest.raises(OptionError, match="x1 ~~ x1 is negative"):
        model.set_theta([1, 1, 1, -0.1, 1, 1])
    with pytest.raises(OptionError, match="6 finite"):
        model.set_theta([1, 1])


def test_samples_have_the_models_moments():
    model, result = fit_case("growth")
    x = model.sample(400_000, generator(1))
    close(covariance(x), result.implied_cov, 0.08)
    close(x.mean(0), result.implied_mean, 0.02)
    assert fit_case("groups_scalar")[0].sample(7).shape == (2, 7, len(ITEMS))


def test_importing_loads_nothing_heavy():
    heavy = (
        "pandas",
        "scipy",
        "matplotlib",
        "pytorch_lightning",
        "yaml",
        "lightning",
        "torch._dynamo",
        "torchsem.io",
    )
    code = f"import sys, torchsem; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

"""A batch of resamples against a loop of single fits, for every first stage and solver."""

import os
import signal
import threading
import time

import pytest
import torch
from cases import ITEMS, THREE, close

from torchsem import ConvergenceWarning, ModelSpec, SEMModule, SizeError, _runtime
from torchsem._data.resamples import drawn_places, resampled, resampled_units, seeds_from
from torchsem._data.rows import read_rows
from torchsem._fitting import pipeline
from torchsem._structure.rotations import aligned

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
CONSTRAINED = THREE.replace("x2", "a*x2").replace("x5", "b*x5")
FIML = {"estimator": "ml", "missing": "fiml"}


def with_gaps(data):
    is_missing = torch.rand(len(data), 9, generator=torch.Generator().manual_seed(0)) < 0.07
    return data.assign(**data[ITEMS].mask(is_missing.numpy()))


def in_thirds(data):
    return data.assign(**(data[ITEMS].rank(pct=True) * 2.99) // 1)


GROUPS = {"groups": ["Pasteur", "Grant-White"], "group_equal": ["loadings"]}
KINDS = {
    "fiml": (THREE, {"means": True}, FIML, with_gaps),
    "fiml, no means, groups": (THREE, {"means": False, **GROUPS}, FIML, with_gaps),
    "two stages, z-scores": (THREE, {}, {"missing": "two_stage", "standardize": True}, with_gaps),
    "ordered": (THREE, {"ordered": True}, {"estimator": "dwls"}, in_thirds),
    "equality": (CONSTRAINED + "\na*b == 0.7", {}, {}, with_gaps),
    "inequality, gaps": (CONSTRAINED + "\na*b > 0.62", {"means": True}, FIML, with_gaps),
    "rotation": (ModelSpec.exploratory(ITEMS, 3, "geomin"), {}, {"estimator": "ml"}, lambda x: x),
}


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("kind", KINDS)
def test_the_draws_are_those_of_single_fits(holzinger, kind):
    text, build, options, change = KINDS[kind]
    model, data = SEMModule(text, dtype=torch.float64, **build), change(holzinger)
    data = data if "missing" in options else data.dropna(subset=ITEMS)
    group = "school" if "groups" in build else None
    result = model.fit(data, se="bootstrap", bootstrap=6, group=group, **options)
    rows = read_rows(data, group, model._maps.structure.table, torch.device("cpu"))
    drawn = resampled(rows, drawn_places(rows, seeds_from(0, 6)))
    labels = group and [build["groups"][k] for k in drawn.membership.tolist()]
    singles = [model.fit(x, group=labels, **options) for x in drawn.values]
    theta = torch.stack([each.theta for each in singles])
    close(
        result.bootstrap_draws, aligned(result._record.fitted.structure, theta, result.theta), 1e-5
    )
    batch = model.fit_batch(drawn.values, group=labels, **options)
    close(batch.theta, theta, 1e-5)
    close(batch.se, torch.stack([each.se for each in singles]), 1e-4)


DESIGNS = {
    "clusters": ({}, {"cluster": "family"}, lambda x: x),
    "clusters in groups": (GROUPS, {"cluster": "family", "estimator": "gls"}, lambda x: x),
    "weights, gaps": ({"means": True}, {"weights": "w", "missing": "two_stage"}, with_gaps),
    "weights, groups": (GROUPS, {"weights": "w", "standardize": True}, lambda x: x),
    "weights, ordered": ({"ordered": True}, {"weights": "w"}, in_thirds),
}


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("design", DESIGNS)
def test_so_are_those_of_clusters_and_of_weighted_rows(holzinger, design):
    build, options, change = DESIGNS[design]
    data = change(holzinger).assign(family=holzinger.index**2 // 1500, w=1 + holzinger.index % 3)
    model, group = SEMModule(THREE, dtype=torch.float64, **build), build.get("groups") and "school"
    result = model.fit(data, se="bootstrap", bootstrap=4, group=group, **options)
    rows = read_rows(data, group, model._maps.structure.table, torch.device("cpu"))
    rows = rows.with_design(data, options.get("weights"), options.get("cluster"))
    for draw, seed in zip(result.bootstrap_draws, seeds_from(0, 4), strict=True):
        drawn = resampled_units(rows, seed)
        labels = group and [build["groups"][k] for k in drawn.membership.tolist()]
        own = options | {"group": labels, "weights": drawn.weights, "cluster": None, "se": None}
        close(draw, model.fit(drawn.values[0], **own).theta, 1e-5)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(
    ("build", "options"),
    [({}, {"penalty": "mcp"}), (GROUPS, {"missing": "two_stage", "standardize": True})],
)
def test_folds_give_together_what_they_give_alone(holzinger, monkeypatch, build, options):
    model = SEMModule(THREE + "\nf1 =~ x9 + x5", **build)
    data = with_gaps(holzinger) if "missing" in options else holzinger
    options = options | {"group": "school" if build else None, "cv": 3, "strengths": 4}
    options["penalize"] = ["f1 =~ x9", "f1 =~ x5"]
    together = model.fit_path(data, **options).table.cv_loss
    monkeypatch.setattr(pipeline, "stackable", lambda samples: [[k] for k in range(len(samples))])
    close(together.tolist(), model.fit_path(data, **options).table.cv_loss.tolist(), 1e-7)


def test_an_unusable_member_with_gaps_leaves_the_others_alone(holzinger):
    x = torch.tensor(with_gaps(holzinger)[ITEMS].to_numpy()).repeat(4, 1, 1)
    x[0, :, 3], x[2, :150, 0], x[2, 150:, 1] = 1.0, torch.nan, torch.nan
    for options in (FIML, {"missing": "two_stage"}):
        batch, single = (
            SEMModule(THREE).fit_batch(x, **options),
            SEMModule(THREE).fit(x[1], **options),
        )
        assert batch.status == ("invalid_data", "converged") * 2
        close(batch.se[3], single.se, 1e-5)


def test_resamples_that_lose_a_category_are_counted(holzinger):
    data = in_thirds(holzinger)
    data.loc[0, "x1"] = 3  # A resample lacks this row with chance 0.37.
    with pytest.warns(ConvergenceWarning, match="lost a category or a group") as caught:
        result = SEMModule(THREE, ordered=True).fit(data, se="bootstrap", bootstrap=30)
    rows = read_rows(data, None, result._record.fitted.structure.table, torch.device("cpu"))
    lost = int((drawn_places(rows, seeds_from(0, 30)) != 0).all(1).sum())
    assert result.bootstrap_failures == lost > 0
    assert any(f"({lost} lost a category" in str(each.message) for each in caught)


def test_resamples_that_lose_a_group_are_counted(holzinger):
    is_rare = holzinger.index < 60
    cluster = (holzinger.index // 20).where(holzinger.index != 100, 0)  # One spans both groups.
    model = SEMModule("x1 ~ x2", groups=[False, True])
    result = model.fit(holzinger, group=is_rare, cluster=cluster, se="bootstrap", bootstrap=80)
    assert result.bootstrap_failures and "lost a category or a group" in " ".join(result.notes)


def test_draws_that_rotate_to_another_solution_are_named(holzinger):
    model = SEMModule(ModelSpec.exploratory(ITEMS, 3, "geomin"))
    notes = model.fit(holzinger, estimator="ml", se="bootstrap", bootstrap=300).notes
    assert any("another solution" in note and "f1 =~ x7" in note for note in notes)


def test_a_bootstrap_shows_its_progress(holzinger, capsys):
    SEMModule(THREE).fit(holzinger, se="bootstrap", bootstrap=70, progress=True)
    assert "/70 " in capsys.readouterr().err


def test_a_billion_resamples_are_refused_at_once(holzinger):
    with pytest.raises(SizeError, match="1,000,000,000 resamples"):
        SEMModule(THREE).fit(holzinger, se="bootstrap", bootstrap=10**9)


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_stops_workers_that_would_never_end(interruptible):
    started = threading.Barrier(2, lambda: os.kill(os.getpid(), signal.SIGINT))

    def endless(_):
        started.wait()
        for _ in range(3000):
            _runtime.check_interrupt()
            time.sleep(0.01)
        finished.append(True)

    finished = []
    with pytest.raises(KeyboardInterrupt):
        _runtime.parallel_map(endless, range(4), 2)
    assert not finished


def test_a_batch_with_a_linear_constraint_is_a_loop_of_fits(holzinger):
    """Such a constraint has no curvature, so its second derivative is that of a constant."""
    model = SEMModule("f =~ x4 + a*x5 + b*x6 + x1; a + b == 2")
    parts = [holzinger[k::3].head(100) for k in range(3)]
    wanted = torch.stack([model.fit(part, estimator="ml").theta for part in parts])
    close(model.fit_batch(parts, estimator="ml").theta, wanted, 1e-5)

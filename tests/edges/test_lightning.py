import copy
import io
import json
import math
import os
import pickle
import subprocess
import sys

import lightning.pytorch as unified
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from cases import HERE, ITEMS, close, draw, factor_cov, factor_text
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader, TensorDataset

from torchsem import BWLoss, DataError, DataWarning, ModelSpec, OptionError, SEMModule
from torchsem.datasets import PAPER_MODEL
from torchsem.lightning import SEMLightningModule, TableDataModule, main

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning",
    "ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning",
    "ignore:Total length of `list`",
)
either_package = pytest.mark.parametrize("package", [pl, unified], ids=lambda p: p.__name__)
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
SMALL = "f =~ x1 + x2 + x3"
METRICS = ("loss", "srmr", "cfi", "tli", "rmsea")
NOISE = torch.randn(41, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
ROWS = NOISE[:, :3] + NOISE[:, 3:]
RELEASED = HERE / "data" / "lightning_0.1.0.ckpt"


def trainer(epochs=1, package=pl, precision="64-true", **options):
    return package.Trainer(
        accelerator="cpu", precision=precision, max_epochs=epochs, **QUIET | options
    )


def loader(rows=ROWS, size=16):
    return DataLoader(TensorDataset(rows), batch_size=size)


def loss_of(module, rows=ROWS):
    return BWLoss(module.model)(rows).item()


def test_lbfgs_reaches_the_fit_and_logs_its_indices(holzinger):
    module, run = SEMLightningModule(PAPER_MODEL, optimizer="lbfgs"), trainer(4)
    run.fit(module, datamodule=TableDataModule(holzinger, standardize=True))
    result = SEMModule(PAPER_MODEL).fit(holzinger, standardize=True)
    close(module.model(), result.implied_cov, 1e-4)
    close(run.callback_metrics["train_loss"], result.loss, 1e-7)
    for name in ("srmr", "cfi", "rmsea"):
        close(run.callback_metrics[f"train_{name}"], result.fit_indices()[name], 1e-4)


@pytest.mark.parametrize(
    "options", [{"momentum": 0.3, "standardize": True}, {"optimizer": "lbfgs"}]
)
def test_resuming_gives_the_same_result(holzinger, tmp_path, options):
    def fit(epochs, checkpoint=None):
        encoder = torch.nn.Linear(9, 9)
        torch.nn.init.eye_(encoder.weight), torch.nn.init.zeros_(encoder.bias)
        module, run = SEMLightningModule(PAPER_MODEL, encoder, **options), trainer(epochs)
        data = TableDataModule(holzinger, ITEMS, batch_size=100, validation=0.2, standardize=True)
        run.fit(module, datamodule=data, ckpt_path=checkpoint)
        return module, run

    (whole, run), path = fit(2), tmp_path / "half.ckpt"
    half, paused = fit(1)
    paused.save_checkpoint(path)
    torch.testing.assert_close(fit(2, path)[0].state_dict(), whole.state_dict(), atol=0, rtol=0)
    loaded = SEMLightningModule.load_from_checkpoint(path, encoder=torch.nn.Linear(9, 9))
    assert torch.equal(loaded.model(), half.model())
    assert run.callback_metrics["val_loss"] > 0 and not torch.equal(
        whole.encoder.weight, half.encoder.weight
    )


def test_every_row_comes_once_an_epoch():
    data = TableDataModule(torch.arange(23.0)[:, None], batch_size=5, validation=0.2)
    data.setup()
    batches = [*data.train_dataloader(), *data.val_dataloader()]
    assert sorted(torch.cat(batches).flatten().tolist()) == list(range(23))
    with pytest.raises(OptionError, match="momentum"):
        SEMLightningModule(PAPER_MODEL, optimizer="lbfgs", momentum=0.1)


@pytest.mark.parametrize("name", ["adam", "lbfgs"])
def test_the_configs_run_through_lightning_cli(name, tmp_path, monkeypatch):
    monkeypatch.chdir(HERE.parent)
    monkeypatch.setattr("sys.argv", ["torchsem"])
    main(
        [
            "fit",
            f"--config=configs/lightning_{name}.yaml",
            "--trainer.max_epochs=2",
            f"--trainer.default_root_dir={tmp_path}",
        ]
    )
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert SEMLightningModule.load_from_checkpoint(checkpoint).model.paths.any()


@either_package
def test_early_stopping_fires_when_the_encoder_turns_nan(package):
    class Diverging(SEMLightningModule):
        def forward(self, x):
            return x * math.nan if self.current_epoch == 1 and not self.training else x

    stop = package.callbacks.EarlyStopping("val_loss", patience=9)
    run = trainer(9, package, callbacks=[stop])
    run.fit(Diverging(SMALL), loader(), loader())
    assert stop.stopped_epoch == 1 and run.callback_metrics["val_loss"].isnan()
    assert run.callback_metrics["train_loss"].isfinite()


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_one_bad_batch_makes_every_metric_nan(bad, optimizer):
    rows, run = ROWS.clone(), trainer()
    rows[20, 0] = bad
    run.fit(SEMLightningModule(SMALL, optimizer=optimizer), loader(rows), loader())
    assert all(run.callback_metrics[f"train_{name}"].isnan() for name in METRICS)
    assert run.callback_metrics["val_loss"].isnan() or optimizer == "lbfgs"
    broken, sound = run.test(SEMLightningModule(SMALL), [loader(rows), loader()], verbose=False)
    assert all(map(math.isnan, broken.values())) and all(map(math.isfinite, sound.values()))


STEPS = {
    "criterion": lambda module, x: module.criterion(2 * module(x)),
    "keyword": lambda module, x: module.criterion(x=2 * x),
    "halves": lambda module, x: module.criterion(2 * x[:4]) + module.criterion(2 * x[4:]),
    "module": lambda module, x: module.model.loss(module(2 * x)),
    "encoder": lambda module, x: module.model.loss(module.encoder(2 * x)),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_overrides_keep_the_metrics(step):
    class Custom(SEMLightningModule):
        def training_step(self, batch, batch_idx):
            return step(self, batch[0])

        validation_step = training_step

        def silent(self, *_):
            return None

        on_train_batch_end = on_train_epoch_end = on_validation_epoch_end = silent
        configure_callbacks = silent

    module, run = Custom(SMALL, optimizer="lbfgs"), trainer()
    run.fit(module, loader(size=25), loader(size=25))
    for name in ("train_loss", "val_loss"):
        close(run.callback_metrics[name], loss_of(module, 2 * ROWS), 1e-10)
    assert not any(part._forward_hooks or part._forward_pre_hooks for part in module.modules())


@pytest.mark.slow
def test_a_compiled_module_logs_the_same():
    class Manual(SEMLightningModule):
        def training_step(self, batch, batch_idx):
            self.manual_backward(super().training_step(batch, batch_idx))
            self.optimizers().step()

    module, run = Manual(SMALL), trainer(1, unified)
    module.automatic_optimization = False
    run.fit(torch.compile(module, backend="eager"), loader(size=41))
    close(run.callback_metrics["train_loss"], loss_of(module), 1e-10)


def test_a_subclass_keeps_the_names_that_it_logs():
    class Custom(SEMLightningModule):
        def training_step(self, batch, batch_idx):
            self.log("train_loss", 5.0)
            return super().training_step(batch, batch_idx)

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", 7.0)
            self(batch[0])

        def on_validation_epoch_end(self):
            self.log("val_cfi", 9.0)

    run = trainer(2)
    run.fit(Custom(SMALL), loader(), loader())
    found = run.callback_metrics
    assert [found[name] for name in ("train_loss", "val_loss", "val_cfi")] == [5, 7, 9]
    assert 0 < found["val_srmr"] < 1


@pytest.mark.parametrize(
    ("precision", "dtype"), [("64-true", torch.float64), ("32-true", torch.float32)]
)
def test_the_rows_have_the_trainers_precision(precision, dtype):
    data = TableDataModule(ROWS, batch_size=10, validation=0.3)
    batches = trainer(precision=precision).predict(SEMLightningModule(SMALL), datamodule=data)
    torch.testing.assert_close(torch.cat(batches), ROWS.to(dtype), atol=0, rtol=0)


class Weighted(SEMLightningModule):
    def __init__(self, spec, observed, weight, **options):
        super().__init__(spec, observed=observed, **options)
        self.save_hyperparameters()


@pytest.mark.parametrize("kind", [SEMLightningModule, Weighted])
@pytest.mark.parametrize("names", [lambda x: x, np.array, lambda x: tuple(np.array(list(x)))])
def test_checkpoints_hold_only_plain_values(holzinger, tmp_path, kind, names):
    frame, path, run = holzinger[["x3", "x1", "x2"]], tmp_path / "plain.ckpt", trainer()
    options = {"lr": np.float64(0.1), "momentum": np.float32(0.5), "bounds": np.True_}
    options |= {"weight": np.int64(2)} if kind is Weighted else {}
    module = kind(ModelSpec(SMALL), observed=names(frame.columns), **options)
    run.fit(module, TableDataModule(frame, names(frame.columns), np.int64(150), seed=np.int64(1)))
    run.save_checkpoint(path)
    saved = torch.load(path, weights_only=True)["hyper_parameters"]
    assert list(saved["observed"]) == ["x3", "x1", "x2"] and saved["momentum"] == 0.5
    assert torch.equal(kind.load_from_checkpoint(path).model(), module.model())


def test_a_spec_from_masks_keeps_its_column_order():
    spec = ModelSpec.from_masks([[1], [1], [1]], observed=["x3", "x1", "x2"])
    twin = SEMLightningModule(**SEMLightningModule(spec).hparams)
    (features,) = trainer().predict(twin, TableDataModule(ROWS))
    assert list(twin.model.observed) == ["x3", "x1", "x2"] and torch.equal(features, ROWS)


def test_both_packages_hand_their_optimizer_to_a_manual_step():
    for package in (pl, unified):
        trainer(1, package).fit(module := SEMLightningModule(SMALL), loader())
        assert isinstance(module.optimizers(), package.core.optimizer.LightningOptimizer)


@pytest.mark.parametrize("options", [{}, {"momentum": 0.5}, {"optimizer": "lbfgs"}])
def test_a_last_batch_of_one_row_counts_in_the_metrics(options):
    module, run = SEMLightningModule(SMALL, **options), trainer(2)
    with pytest.warns(DataWarning, match="one row"):
        run.fit(module, loader(size=20), loader(size=20))
    assert run.callback_metrics["loss"] > 0
    for name in ("train_loss", "val_loss"):
        close(run.callback_metrics[name], loss_of(module), 1e-10)
    with pytest.raises(DataError, match="shape"):
        module.criterion(torch.ones(1, 4))


def test_a_loader_of_one_row_has_no_metrics():
    with pytest.warns(DataWarning, match="two rows"):
        (found,) = trainer().validate(SEMLightningModule(SMALL), loader(ROWS[:1]), verbose=False)
    assert math.isnan(found["val_loss"])


@either_package
def test_each_loader_has_its_own_metrics(package):
    module, run, parts = SEMLightningModule(SMALL), trainer(2, package), (ROWS[:17], ROWS[17:])
    loaders = [loader(part) for part in parts]
    run.fit(module, loader(), loaders)
    fitted = dict(run.callback_metrics)
    for stage, evaluate in {"val": run.validate, "test": run.test}.items():
        for k, found in enumerate(evaluate(module, loaders, verbose=False)):
            assert set(found) == {f"{stage}_{name}/dataloader_idx_{k}" for name in METRICS}
            close(found[f"{stage}_loss/dataloader_idx_{k}"], loss_of(module, parts[k]), 1e-10)
            close(fitted[f"val_loss/dataloader_idx_{k}"], loss_of(module, parts[k]), 1e-10)
    assert torch.equal(torch.cat(run.predict(module, loaders)[1]), parts[1])


@either_package
def test_a_table_serves_every_stage(package):
    module, run = SEMLightningModule(SMALL), trainer(1, package)
    data = TableDataModule(ROWS, validation=0.2, test=0.3)
    run.fit(module, data)
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    parts = [torch.cat(list(batches)) for batches in loaders]
    assert [len(part) for part in parts] == [21, 8, 12] and len(
        torch.cat(parts).unique(dim=0)
    ) == 41
    close(run.test(module, data, verbose=False)[0]["test_loss"], loss_of(module, parts[2]), 1e-10)
    for name, evaluate in {"val_loss": run.validate, "test_loss": run.test}.items():
        (found,) = evaluate(module, TableDataModule(ROWS, validation=0.2), verbose=False)
        close(found[name], loss_of(module, parts[1]), 1e-10)
        with pytest.warns(DataWarning, match="training rows"):
            (found,) = evaluate(module, TableDataModule(ROWS), verbose=False)
        close(found[name], loss_of(module), 1e-10)


@either_package
def test_a_trainer_sees_only_real_overrides(package):
    is_overridden = package.utilities.model_helpers.is_overridden
    module, data = SEMLightningModule(SMALL), TableDataModule(ROWS)
    trainer(1, package).fit(module, data)
    hooks = [name for name in vars(package.core.hooks.DataHooks) if not name.startswith("_")]
    hooks += ["configure_model", "optimizer_step", "backward", "lr_scheduler_step"]
    assert not [name for name in hooks if is_overridden(name, module)]
    assert not is_overridden("transfer_batch_to_device", data)
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        (found,) = trainer(1, package).test(twin, loader(), verbose=False)
        close(found["test_loss"], loss_of(module), 1e-10)


@either_package
def test_a_checkpoint_of_the_release_loads_and_resumes(holzinger, package):
    module = SEMLightningModule.load_from_checkpoint(RELEASED)
    close(module.model()[0, 1], 0.472265, 1e-5)
    data = TableDataModule(holzinger, batch_size=100, validation=0.2, standardize=True)
    run = trainer(2, package, "32-true")
    run.fit(SEMLightningModule(SMALL, momentum=0.3), data, ckpt_path=RELEASED)
    # What version 0.1.0 logged in the second epoch of a run that never stopped.
    close(run.callback_metrics["val_loss"], 0.0357393, 1e-6)
    close(run.callback_metrics["train_loss"], 0.0160668, 1e-6)


@pytest.mark.slow_but_one_in(2)
@either_package
def test_the_cli_takes_the_callbacks_of_either_package(package, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(HERE.parent)
    monkeypatch.setattr("sys.argv", ["torchsem"])
    stop = {"class_path": f"{package.__name__}.callbacks.EarlyStopping"}
    stop["init_args"] = {"monitor": "val_loss"}
    options = {"callbacks": [stop], "max_epochs": 1, "default_root_dir": str(tmp_path)}
    (extra := tmp_path / "extra.yaml").write_text(json.dumps({"trainer": options}))
    configs = ["--config=configs/lightning_adam.yaml", "--config", str(extra)]
    main(["fit", *configs])
    (path,) = tmp_path.rglob("*.ckpt")
    main(["test", *configs, f"--ckpt_path={path}"])
    assert "test_rmsea" in capsys.readouterr().out
    loaded = SEMLightningModule.load_from_checkpoint(io.BytesIO(path.read_bytes()))
    assert loaded.model.paths.any()
    with pytest.raises(TypeError, match="instance"):
        loaded.load_from_checkpoint(path)


class OwnData(pl.LightningDataModule):
    def __init__(self, rows: int = 40):
        super().__init__()
        self.rows = rows

    def train_dataloader(self):
        return torch.utils.data.DataLoader(draw(factor_cov(3, 3), self.rows).float(), 10)


@pytest.mark.filterwarnings("ignore:.*will be overridden")
@pytest.mark.parametrize("where", ["file", "flags"])
def test_the_cli_takes_an_optimiser_a_scheduler_and_a_users_data(where, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["torchsem"])
    config = {
        "model": {"spec": factor_text(3, 3)},
        "optimizer": {"class_path": "torch.optim.SGD", "init_args": {"lr": 0.04}},
        "lr_scheduler": {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}},
        "trainer": {"max_epochs": 2, "accelerator": "cpu", "default_root_dir": str(tmp_path)},
    }
    flags = [f"--data={__name__}.OwnData", "--data.rows=30"]
    if where == "file":
        config["data"], flags = {"class_path": f"{__name__}.OwnData", "init_args": {"rows": 30}}, []
    (path := tmp_path / "config.yaml").write_text(json.dumps(config))
    main(["fit", f"--config={path}", *flags])
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    stored = torch.load(checkpoint)
    (settings,) = stored["optimizer_states"][0]["param_groups"]
    assert stored["global_step"] == 6 and settings["lr"] == 0.01 and "nesterov" in settings
    assert SEMLightningModule.load_from_checkpoint(checkpoint).model.factors == ["f1", "f2", "f3"]
    del config["optimizer"]  # Lightning itself would ignore the scheduler without a word.
    path.write_text(json.dumps(config))
    with pytest.raises(OptionError, match="lr_scheduler needs an optimizer"):
        main(["fit", f"--config={path}", *flags])


def test_the_epochs_metrics_leave_out_masked_rows():
    class Masked(SEMLightningModule):
        def training_step(self, batch, batch_idx):
            return self.criterion(batch[0], mask=batch[1])

    rows, mask = draw(factor_cov(3, 2), 10, 8).float(), torch.arange(80).view(10, 8) % 3 > 0
    mask[8:] = False  # The last batch is all padding.
    data = torch.utils.data.TensorDataset(rows.masked_fill(~mask[..., None], torch.nan), mask)
    module = Masked(factor_text(3, 2))
    run = pl.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    with pytest.warns(DataWarning, match="0 rows is too small"):
        run.fit(module, torch.utils.data.DataLoader(data, 4))
    close(run.callback_metrics["train_loss"], module.model.loss(rows[mask]), 1e-4)


ALONE = """
import sys

absent, present, path = sys.argv[1:]


class Without:
    def find_spec(self, name, *_):
        if name == absent.split(".")[0]:
            raise ModuleNotFoundError(name=name)


sys.meta_path.insert(0, Without())
import torch
from torchsem.lightning import SEMLightningModule, TableDataModule

checkpoint = torch.load(path)
checkpoint["hyper_parameters"]["_instantiator"] = f"{absent}.cli.instantiate_module"
torch.save(checkpoint, "cli.ckpt")
run = sys.modules[present].Trainer(accelerator="cpu", max_epochs=2, logger=False)
module = SEMLightningModule.load_from_checkpoint("cli.ckpt")
run.fit(module, TableDataModule(torch.randn(20, 3)), ckpt_path=path)
print("finite:", bool(run.callback_metrics["train_loss"].isfinite()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("absent", "present"), [(pl, unified), (unified, pl)])
def test_one_package_is_enough(absent, present, tmp_path):
    command = [sys.executable, "-c", ALONE, absent.__name__, present.__name__, RELEASED]
    assert "finite: True" in subprocess.check_output(command, cwd=tmp_path, text=True, timeout=100)


def uneven_shares(rank, folder):
    """Ends on one row over both processes; then only the second process meets a NaN."""
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    shares = [(ROWS[:19], ROWS[19:20], ROWS[40:]), (ROWS[20:39], ROWS[39:40], ROWS[:0])][rank]
    broken = [ROWS, ROWS * math.nan if rank else ROWS]
    module = SEMLightningModule(SMALL)

    class Started(LightningEnvironment):
        creates_processes_externally = True

        def local_rank(self):
            return rank

    run = trainer(
        2, unified, devices=2, strategy="ddp", plugins=[Started()], use_distributed_sampler=False
    )
    with pytest.warns(DataWarning, match=["one row", "0 rows"][rank]):
        run.fit(module, *(DataLoader(x, batch_size=None) for x in (shares, broken)))
    found = {name: x.item() for name, x in run.callback_metrics.items()}
    (folder / f"{rank}.json").write_text(json.dumps(found | {"expected": loss_of(module)}))
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_agree(tmp_path):
    code = (
        "import pathlib, sys, test_lightning as t\n"
        "t.uneven_shares(int(sys.argv[1]), pathlib.Path(sys.argv[2]))"
    )
    paths = os.pathsep.join(map(str, (HERE.parent, HERE, HERE / "edges")))
    environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    ranks = [
        subprocess.Popen([sys.executable, "-c", code, rank, tmp_path], env=environment)
        for rank in "01"
    ]
    try:
        assert [process.wait(60) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    for rank in "01":
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        close(found["train_loss"], found["expected"], 1e-10)
        assert all(math.isnan(found[f"val_{name}"]) for name in METRICS)


def test_scores_take_raw_rows_after_training_on_a_standardised_table(holzinger):
    raw = 5 * holzinger[ITEMS] + 10
    module, data = (
        SEMLightningModule(SMALL, optimizer="lbfgs"),
        TableDataModule(raw, standardize=True),
    )
    trainer(4).fit(module, datamodule=data)
    (fitted := SEMModule(SMALL, dtype=torch.float64)).fit(raw, standardize=True)
    close(module.model.scores(raw).to_numpy(), fitted.scores(raw).to_numpy(), 1e-4)
    close(data.transform(raw).mean(0), 0, 1e-10)

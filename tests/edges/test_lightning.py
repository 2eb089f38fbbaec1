import pytest
import pytorch_lightning as pl
import torch
from cases import HERE, ITEMS, close

from torchsem import OptionError, SEMModule
from torchsem.datasets import PAPER_MODEL
from torchsem.lightning import SEMLightningModule, TableDataModule, main

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning"
)
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def trainer(epochs):
    return pl.Trainer(accelerator="cpu", precision="64-true", max_epochs=epochs, **QUIET)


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

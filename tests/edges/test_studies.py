"""Small seeded versions of the studies, and the machinery around them."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from cases import HERE, close, covariance, factor_cov
from scipy import stats

from torchsem import OptionError, OptionWarning, SEMError
from torchsem._cli import main
from torchsem.studies import load_study, run_study
from torchsem.studies._config import Distribution, read_config
from torchsem.studies._population import Population
from torchsem.studies._replicate import Experiment

CONFIGS = HERE.parent / "configs"
SMALL = {
    "population": "y ~ 0.2*x",
    "model": "y ~ x",
    "sample_sizes": [50, 150],
    "replications": 600,
    "procedures": ["ml"],
    "scale": "raw",
    "figures": [],
}


def shipped(name, folder, **changes):
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    return run_study({**config, **changes}, folder, progress=False)


def test_the_population_is_the_papers():
    population = Population(read_config(CONFIGS / "simulation1.yaml").population)
    close(population.cov.diag(), 1, 1e-12)
    close(
        [population.cov[0, 1], population.cov[0, 4], population.cov[0, 12]],
        [0.42 * 1.16, -0.36 * 0.24, 0.36 * 0.4],
        1e-12,
    )
    unit = Population("f =~ 0.5*x1 + 0.6*x2 + 0.7*x3 + 0.8*x4")
    close(unit.cov, factor_cov(4, 1), 1e-12)
    for distribution in (Distribution("t", 8), Distribution("skewed", 2)):
        x = unit.draw(distribution, 400_000, range(1), 0)[0]
        close(covariance(x), unit.cov, 0.02)
        assert stats.kurtosis(x[:, 0]) > 1


@pytest.mark.slow
def test_simulation_1(tmp_path):
    blocks = shipped("simulation1", tmp_path, sample_sizes=[200, 800], replications=40).blocks
    variance = blocks.query("procedure == 'BW'").pivot(
        index="block", columns="n", values="variance"
    )
    assert ((variance[200] / variance[800]).between(2.5, 7)).all()
    assert (blocks.query("procedure == 'BW'").eval("squared_bias < variance / 4")).all()
    assert (tmp_path / "bias_variance.png").exists()


@pytest.mark.slow
def test_simulation_2(tmp_path):
    study = shipped(
        "simulation2", tmp_path, sample_sizes=[1000], replications=400, procedures=["bw"]
    )
    assert study.blocks.coverage.between(0.93, 0.97).all()


@pytest.mark.slow
def test_simulation_3(tmp_path):
    procedures = [{"estimator": "bw", "se": None}, {"estimator": "ml", "bounds": False, "se": None}]
    summary = shipped(
        "simulation3", tmp_path, sample_sizes=[30], replications=40, procedures=procedures
    ).summary
    bw, ml = summary.itertuples()
    assert bw.failed == bw.improper == 0 < bw.boundary and ml.failed > 0 and ml.improper > 0


@pytest.mark.slow
def test_the_bw_test_holds_its_level_with_heavy_tails(tmp_path):
    changes = {
        "sample_sizes": [500],
        "distribution": {"name": "t", "df": 8},
        "procedures": ["bw", "ml"],
    }
    bw, ml = shipped("nonnormal", tmp_path, replications=500, **changes).summary.rejection
    assert 0.025 < bw < 0.08 and ml > 0.5


def test_power_is_the_closed_form(tmp_path):
    found = run_study(SMALL, tmp_path, progress=False).parameters.query("parameter == 'y ~ x'")
    close(
        list(found.power),
        [stats.norm.cdf(0.2 / 0.96**0.5 * n**0.5 - 1.96) for n in (50, 150)],
        0.06,
    )
    assert (
        len(
            shipped("power", tmp_path / "p", replications=20).parameters.query(
                "parameter == 'indirect'"
            )
        )
        == 4
    )


def test_resuming_loses_nothing_and_repeats_nothing(tmp_path, monkeypatch):
    whole, calls, run = run_study(SMALL, tmp_path / "whole", progress=False), [], Experiment.run

    def interrupted(self, *part):
        calls.append(part)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(self, *part)

    monkeypatch.setattr(Experiment, "run", interrupted)
    monkeypatch.setattr("torchsem.studies.worker_count", lambda device: 1)
    with pytest.raises(KeyboardInterrupt):
        run_study(SMALL, tmp_path / "cut", progress=False)
    with pytest.raises(OptionError, match="not finished"):
        load_study(tmp_path / "cut")
    resumed = run_study(SMALL, tmp_path / "cut", progress=False)
    assert len(calls) == 6 + 1
    pd.testing.assert_frame_equal(resumed.fits, whole.fits, check_exact=True)
    pd.testing.assert_frame_equal(
        load_study(tmp_path / "cut").parameters, whole.parameters, check_exact=True
    )
    with pytest.raises(OptionError, match="'seed' differs"):
        run_study({**SMALL, "seed": 5}, tmp_path / "cut")


@pytest.mark.slow
def test_torchrun_gives_the_results_of_one_process(tmp_path):
    (config := tmp_path / "study.yaml").write_text(yaml.safe_dump(SMALL))
    assert main(["study", str(config), f"--output={tmp_path / 'one'}"]) == 0
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    subprocess.run(
        [*launcher, "-m", "torchsem", "study", config, f"--output={tmp_path / 'two'}"],
        check=True,
        timeout=200,
    )
    for name in ("fits.csv", "parameters.csv"):
        assert (tmp_path / "one" / name).read_text() == (tmp_path / "two" / name).read_text()


def test_a_stored_study_of_format_1_opens_and_resumes(tmp_path):
    stored = HERE / "data" / "study1"
    shutil.copytree(stored, tmp_path / "study")
    again = run_study(stored / "config.yaml", tmp_path / "study", progress=False)
    before = load_study(stored).parameters
    pd.testing.assert_frame_equal(again.parameters[before.columns], before)


def test_a_stored_study_of_format_2_resumes_and_its_config_gives_the_same_numbers(tmp_path):
    stored = HERE / "data" / "study2"
    shutil.copytree(stored, tmp_path / "resumed")
    before = load_study(stored).parameters
    for folder in ("resumed", "new"):
        again = run_study(stored / "config.yaml", tmp_path / folder, progress=False)
        pd.testing.assert_frame_equal(again.parameters[before.columns], before, atol=1e-5)


def test_a_study_of_format_1_goes_on_with_its_own_test(tmp_path):
    config = {**SMALL, "procedures": ["bw"], "figures": []}
    run_study(config, tmp_path / "old", progress=False)
    manifest = tmp_path / "old" / "study.json"
    manifest.write_text(manifest.read_text().replace('"format": 2', '"format": 1'))
    for part in sorted((tmp_path / "old" / "parts").iterdir())[1:]:
        part.unlink()
    with pytest.warns(OptionWarning, match="as it began"):
        resumed = run_study(config, tmp_path / "old", progress=False).fits
    scaled = run_study(
        {**config, "procedures": [{"test": "scaled"}]}, tmp_path, progress=False
    ).fits
    assert (resumed.statistic == scaled.statistic).mean() > 0.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"replication": 5}, "Unknown key 'replication'.*'replications'"),
        ({"procedures": [{"estimater": "bw"}]}, "Unknown key 'estimater' in 'procedures'"),
        ({"procedures": ["bw", "bw"]}, "different"),
        ({"distribution": "t"}, "needs 'df'"),
        ({"sample_sizes": [1.5]}, "sample_sizes"),
        ({"population": "y ~ x"}, "no value to y ~ x"),
        ({"population": "y ~ 2*x"}, "y ~~ y would have to be negative"),
        ({"model": "y ~ z"}, "uses z"),
    ],
)
def test_a_wrong_config_names_its_fault(tmp_path, changes, words):
    with pytest.raises(SEMError, match=words):
        run_study({**SMALL, **changes}, tmp_path)


def test_a_repeated_key(tmp_path):
    (config := tmp_path / "study.yaml").write_text(yaml.safe_dump(SMALL) + "replications: 2\n")
    with pytest.raises(OptionError, match="twice"):
        run_study(config, tmp_path)


def test_a_product_in_the_population_is_the_product_of_its_columns(tmp_path):
    """The slope's z is 0.05 · 4 · √200 = 2.83, which gives a power of 0.80."""
    population = "y ~ 0.05*x:z + 0*x + 0*z; x ~~ 4*x; z ~~ 4*z; y ~~ 1*y"
    changes = {"population": population, "model": "y ~ x + z + x:z", "sample_sizes": [200]}
    found = run_study(SMALL | changes, tmp_path, progress=False).parameters
    (product,) = found[found.parameter == "y ~ x:z"].itertuples()
    assert abs(product.power - 0.79) < 0.05 and abs(product.coverage - 0.95) < 0.03


def test_the_moments_of_a_population_with_products_are_those_of_its_rows():
    population = Population("y ~ .2*x + .1*z + .2*x:z + .1*x:x; x ~ 1*1; z ~ -2*1; x ~~ .4*z")
    rows = population.draw(Distribution("normal"), 1_000_000, range(1), 0)[0]
    x, z, product = (rows[:, population.observed.index(name)] for name in ("x", "z", "x:z"))
    close(product, x * z, 1e-10)
    close(covariance(rows), population.cov, 0.05)
    close(rows.mean(0), population.mean, 0.01)


@pytest.mark.parametrize(
    "line", ["x | 0*t1; y ~ .1*z + .1*x:z", "y | 0*t1; y ~~ 1*y", "y | 0*t1; y ~*~ 2*y"]
)
def test_what_a_study_cannot_draw_is_refused(line):
    with pytest.raises(SEMError, match="cannot draw"):
        Population(f"y ~ 0.2*x; {line}")


def test_a_truncated_part_is_run_again(tmp_path):
    first = run_study(SMALL, tmp_path, progress=False).parameters
    part = next((tmp_path / "parts").glob("*.npz"))
    part.write_bytes(part.read_bytes()[:300])
    pd.testing.assert_frame_equal(run_study(SMALL, tmp_path, progress=False).parameters, first)

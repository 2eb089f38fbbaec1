"""Every snippet in the manual, and every example, runs."""

import re
import runpy
import shlex
import subprocess
import sys
from importlib import import_module

import pytest
import torch
import yaml
from cases import HERE

from torchsem import SEMModule
from torchsem._cli import main
from torchsem.lightning import main as lightning_main
from torchsem.studies import run_study

ROOT = HERE.parent
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """A scratch folder with the checkout's scripts, and the examples that the package ships."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    main(["examples"])
    monkeypatch.setattr("sys.argv", ["torchsem"])
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr("pretrained.IS_SHORT", True)  # Nothing is downloaded.
    with torch.random.fork_rng():
        yield


def run_command(words):
    if words[0] == "torchrun":  # test_studies.py runs the launcher itself.
        words = words[words.index("torchsem") :]
    if words[0] == "torchsem":
        assert main(words[1:] + ["--replications=2", "--quiet"] * (words[1] == "study")) == 0
    elif words[:3] == ["python", "-m", "torchsem.lightning"]:
        lightning_main([*words[3:], "--trainer.max_epochs=1"])
    else:  # .ci/run installs the package and calls make.
        assert words[0] in ("make", "pip")


def check_output(printed, shown):
    """Another machine may round a last digit the other way."""
    ours, theirs = (re.split(r"(-?\d+\.\d+)", " ".join(text.split())) for text in (printed, shown))
    assert ours[::2] == theirs[::2]
    for found, wanted in zip(ours[1::2], theirs[1::2], strict=True):
        assert abs(float(found) - float(wanted)) < 1.01 * 0.1 ** len(wanted.split(".")[1]), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_print_what_they_show_and_links_lead_somewhere(page, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    assert text.startswith("# ")
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
            if shown := re.search(r"(^#.*\n)+\Z", code, re.MULTILINE):
                check_output(capsys.readouterr().out, re.sub(r"(?m)^#", "", shown[0]))
        elif language == "lavaan":
            SEMModule(code)
        elif language == "yaml":
            run_study(yaml.safe_load(code), replications=5, progress=False)
        else:
            assert language == "sh"
            for line in code.splitlines():
                run_command(shlex.split(line, comments=True))


def test_the_map_of_the_code_names_what_exists():
    lines = (ROOT / "docs" / "layers.md").read_text(encoding="utf-8").splitlines()
    rows = [line.split("|") for line in lines if line.startswith("|") and ".py`" in line]
    assert len(rows) > 20
    for cells in rows:
        at = next(k for k, cell in enumerate(cells) if ".py`" in cell)
        files, names = (re.findall(r"`([\w./]+\w)`", cell) for cell in cells[at : at + 2])
        source = "".join((ROOT / "torchsem" / name).read_text(encoding="utf-8") for name in files)
        for name in ".".join(names).split("."):
            assert re.search(rf"(def|class) {name}\b", source), name


def test_the_reference_lists_every_public_name_and_the_site_every_page():
    listed = set(re.findall(r"::: (\S+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    modules = ["", ".lavaan", ".mdsem", ".datasets", ".io", ".studies", ".sklearn", ".lightning"]
    public = {
        f"torchsem{x}.{name}" for x in modules for name in import_module(f"torchsem{x}").__all__
    }
    assert listed == public - {"torchsem.mdsem", "torchsem.__version__"}
    pages = re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(pages) == sorted(page.name for page in MANUAL)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("paper", r"f3 ~ f1 +0.44 +0.09 +0.43 +0.09 +0.60 +0.12"),
        ("two_routes", r"alternating +0.094112 +True"),
        ("training_loop", r"16 +0\.6\d\d +(0\.9|1\.0)"),
        ("training_settings", r"untrained 1\.\d+"),
        ("measurement_head", r"(?s)None .* 0\.[3-6]\d\d  .*BW, momentum .* 0\.[12]\d\d  "),
        ("measurement_head_lightning", r" 1 +0\.\d+ +0\.[12]"),
        ("corrected_regression", r"FIML +-?0\.[01]"),
        ("match_features", r"(?s)BW +[3-5]\.\d\d .*BW, debias +[12]\.\d\d"),
        ("lasso", r"visual =~ +x9 +0.3"),
        ("vae", r"SEM prior +held-out lower bound -\d+"),
        ("age_moderation", r"loadings and intercepts +held-out log-likelihood -[34]\d"),
        ("through_the_fit", r"after: +path 0\.4[5-7]"),
    ],
)
def test_example(name, printed, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [name] if name == "two_routes" else [name, "--short"])
    runpy.run_path(f"examples/{name}.py", run_name="__main__")
    out = capsys.readouterr().out
    assert re.search(printed, out) and out.encode("cp1252")  # as when it is piped on Windows


@pytest.mark.slow
def test_the_lightning_example_on_two_processes():
    printed = subprocess.check_output(
        [sys.executable, "examples/lightning_ddp.py"], text=True, timeout=200
    )
    assert re.findall(r"0\.\d{6}", printed) == ["0.094112"] * 2

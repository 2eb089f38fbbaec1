"""`torchsem examples`."""

import argparse
from importlib import resources

from torchsem._files import replacing
from torchsem.datasets import PAPER_MODEL
from torchsem.errors import OptionError


def run(args: argparse.Namespace) -> bool:
    shipped = resources.files("torchsem.datasets")
    files = {
        "paper.lav": PAPER_MODEL.encode(),
        "holzinger.csv": (shipped / "holzinger.csv").read_bytes(),
    }
    for config in (shipped / "configs").iterdir():  # In a checkout, the data are in the package.
        files[f"configs/{config.name}"] = config.read_bytes().replace(b"torchsem/datasets/", b"")
    new = {args.folder / name: content for name, content in files.items()}
    for path, content in new.items():
        if path.exists() and path.read_bytes() != content:
            raise OptionError(f"{path} exists and differs from the example. Name another folder.")
    for path in (path for path in new if not path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(new[path])
    print(f"paper.lav, holzinger.csv and configs are in {args.folder.resolve()}")
    return True

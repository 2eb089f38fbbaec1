"""`torchsem examples`: copy the example model, its data and the study configs to a folder."""

import argparse
from importlib import resources

from torchsem._files import replacing
from torchsem.datasets import PAPER_MODEL
from torchsem.errors import OptionError


def run(args: argparse.Namespace) -> bool:
    """Write the example files. Nothing is written if one exists with other contents."""
    shipped = resources.files("torchsem.datasets")
    files = {
        "paper.lav": PAPER_MODEL.encode(),
        "holzinger.csv": (shipped / "holzinger.csv").read_bytes(),
    }
    # The configs name the data by their path in a checkout, so point them at the copy.
    for config in (shipped / "configs").iterdir():
        files[f"configs/{config.name}"] = config.read_bytes().replace(b"torchsem/datasets/", b"")
    contents = {args.folder / name: content for name, content in files.items()}
    differing = (path for path in contents if path.exists() and path.read_bytes() != contents[path])
    if (clash := next(differing, None)) is not None:
        raise OptionError(f"{clash} exists and differs from the example. Name another folder.")
    for path in (path for path in contents if not path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(contents[path])
    print(f"paper.lav, holzinger.csv and configs are in {args.folder.resolve()}")
    return True

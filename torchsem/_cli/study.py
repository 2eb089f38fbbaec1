"""`torchsem study`: run or resume a Monte Carlo study, and print its main findings."""

import argparse

import pandas as pd

from torchsem._cli.outputs import print_table
from torchsem.studies import run_study
from torchsem.studies._figures import shown_for_power

_KEYS = ["distribution", "n", "procedure"]


def _accuracy(blocks: pd.DataFrame) -> pd.DataFrame:
    """Each block's relative RMSE in a column of its own, for every procedure but the first."""
    rows = blocks[blocks.procedure != blocks.procedure.iloc[0]]
    pairs = zip(rows.relative_rmse, rows.relative_rmse_se, strict=True)
    cells = rows.assign(text=[f"{ratio:.3f} ({se:.3f})" for ratio, se in pairs])
    table = cells.pivot_table("text", _KEYS, "block", aggfunc="first", sort=False)
    return table.rename_axis(columns=None).reset_index()


def run(args: argparse.Namespace) -> bool:
    study = run_study(
        args.config, args.output, replications=args.replications, progress=not args.quiet
    )
    if study is not None:
        print(study.summary.to_string(index=False, float_format="{:.3f}".format))
        if (study.folder / "power.png").exists():
            rows = shown_for_power(study.parameters)
            power = rows.pivot_table("power", _KEYS, "parameter", sort=False).rename_axis(
                columns=None
            )
            print_table("Power", power.reset_index())
        if (study.folder / "accuracy.png").exists() and study.blocks.procedure.nunique() > 1:
            title = "RMSE relative to the first procedure (Monte Carlo standard error)"
            print_table(title, _accuracy(study.blocks))
        print(f"Tables and figures are in {study.folder}")
    return True

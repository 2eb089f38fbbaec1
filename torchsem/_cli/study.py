"""`torchsem study`: run or resume a Monte Carlo study, and print its summary and any power."""

import argparse

from torchsem._cli.outputs import print_table
from torchsem.studies import run_study
from torchsem.studies._figures import shown_for_power


def run(args: argparse.Namespace) -> bool:
    study = run_study(
        args.config, args.output, replications=args.replications, progress=not args.quiet
    )
    if study is not None:
        print(study.summary.to_string(index=False, float_format="{:.3f}".format))
        if (study.folder / "power.png").exists():
            rows = shown_for_power(study.parameters)
            keys = ["distribution", "n", "procedure"]
            power = rows.pivot_table("power", keys, "parameter", sort=False).rename_axis(
                columns=None
            )
            print_table("Power", power.reset_index())
        print(f"Tables and figures are in {study.folder}")
    return True

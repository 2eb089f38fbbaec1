"""`torchsem study`."""

import argparse

from torchsem._cli.outputs import print_table
from torchsem.studies import run_study
from torchsem.studies._figures import shown_for_power


def run(args: argparse.Namespace) -> bool:
    found = run_study(
        args.config, args.output, replications=args.replications, progress=not args.quiet
    )
    if found is not None:
        print(found.summary.to_string(index=False, float_format="{:.3f}".format))
        if (found.folder / "power.png").exists():
            rows, keys = shown_for_power(found.parameters), ["distribution", "n", "procedure"]
            power = rows.pivot_table("power", keys, "parameter", sort=False).rename_axis(
                columns=None
            )
            print_table("Power", power.reset_index())
        print(f"Tables and figures are in {found.folder}")
    return True

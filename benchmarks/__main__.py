"""python -m benchmarks [workload ...]"""

import shutil
import sys
import warnings

from benchmarks.speed.workloads import WORKLOADS
from benchmarks.tools import lavaan_version

WITH_R = {
    "small",
    "medium",
    "large",
    "refits",
    "bootstraps",
    "levels",
    "wide_levels",
    "items",
    "random_slopes",
    "classes",
    "survey",
    "moderation",
}


def _check_r() -> None:
    if not shutil.which("Rscript"):
        raise SystemExit(
            "The peers need R. On Debian: apt-get install r-cran-openmx r-cran-jsonlite "
            "r-cran-psych libopenblas0-pthread"
        )
    if not (version := lavaan_version()).startswith("0.7"):
        raise SystemExit(
            f"The peer is lavaan 0.7, and this R has {version}. Install it with `micromamba create "
            "-p FOLDER -c conda-forge r-lavaan=0.7_2 r-jsonlite r-lme4 r-mirt`, and set "
            "LAVAAN_RSCRIPT to FOLDER/bin/Rscript."
        )


def main(names: list[str]) -> None:
    if unknown := set(names) - set(WORKLOADS):
        raise SystemExit(f"Unknown workload {unknown.pop()!r}; choose from {', '.join(WORKLOADS)}.")
    if WITH_R.intersection(names or WORKLOADS):
        _check_r()
    warnings.simplefilter("ignore")
    print(f"{'workload':<32}{'torchsem':>12}  {'peer':<24}{'its time':>12}{'ratio':>9}")
    for name in names or WORKLOADS:
        for label, own, peer, seconds in WORKLOADS[name]():
            times = f"{1000 * own:>9.5g} ms  {peer:<24}{1000 * seconds:>9.5g} ms"
            ratio = (
                f"{seconds / own:>9.2f} times faster"
                if seconds > own
                else f"{own / seconds:>9.2f} times as long"
            )
            print(f"{label:<32}{times}{ratio}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

"""A lasso on every cross-loading of the Holzinger-Swineford model.

python examples/lasso.py [FIGURE.png]
"""

import sys

from torchsem import SEMModule
from torchsem.datasets import holzinger_swineford

MAIN = ["visual =~ x1 + x2 + x3", "textual =~ x4 + x5 + x6", "speed =~ x7 + x8 + x9"]
CROSS = [
    "visual =~ x4 + x5 + x6 + x7 + x8 + x9",
    "textual =~ x1 + x2 + x3 + x7 + x8 + x9",
    "speed =~ x1 + x2 + x3 + x4 + x5 + x6",
]

model = SEMModule("\n".join(MAIN + CROSS))
path = model.fit_path(holzinger_swineford(), penalize=CROSS)
print(path.table.iloc[::4].round(3).to_string(index=False), path, sep="\n\n")

loadings = path.best.estimates("all").query("op == '=~'")[9:]
print(loadings.query("est != 0")[["lhs", "op", "rhs", "est"]].round(2).to_string(index=False))
print(path.best.notes[0])
if sys.argv[-1].endswith(".png"):
    path.plot().savefig(sys.argv[-1])

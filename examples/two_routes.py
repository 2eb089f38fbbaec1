"""Direct BW beside alternating MDSEM, and the original MDSEM as α grows.

Give a file name to save the plot of loss against iterations and time.
"""

import sys
import warnings

import pandas as pd

import torchsem
from torchsem.datasets import PAPER_MODEL, holzinger_swineford

data, picture = holzinger_swineford(), sys.argv[1:]
table = torchsem.compare_solvers(PAPER_MODEL, data, standardize=True, plot=bool(picture))
print(table.to_string(index=False))
if picture:
    import matplotlib.pyplot as plt

    plt.savefig(picture[0], dpi=110)

columns = {}
warnings.simplefilter("ignore", torchsem.BoundaryWarning)  # The last row shows the status.
for alpha in (None, 0.001, 0.01, 0.03, 0.1, 0.3):
    options = {} if alpha is None else {"estimator": "mdsem_alpha", "alpha": alpha}
    result = torchsem.SEMModule(PAPER_MODEL).fit(data, standardize=True, **options)
    rows = result.estimates("latent").query("op in ('=~', '~')")
    values = dict(zip(rows.lhs + " " + rows.op + " " + rows.rhs, rows.est.round(2), strict=True))
    columns["BW" if alpha is None else f"alpha = {alpha}"] = values | {"status": result.status}
print(pd.DataFrame(columns).to_string())

"""Remaining life of the NASA cells, through `edge train` and `edge replay`: python -m benchmarks.battery"""

import numpy as np

from benchmarks.common import edge, scratch, table
from tests.support.files import CAPACITY, public_runs, write, write_table


def main() -> None:
    cells = public_runs("battery/capacity.csv", ("cell",), ("cycle", "capacity_ah"))
    rows = []
    for name, keys, trained in (
        ("limit alone", "", 0),
        ("trained on the other cells", "", 1),
        ("gaussian", 'likelihood = "gaussian"', 0),
        ("chi2", 'likelihood = "chi2"', 0),
    ):
        found = []
        for cell, cycles in cells.items():
            if cycles[:, 1].min() >= 1.4:
                continue
            with scratch() as folder:
                config = write(folder / "c.toml", CAPACITY + keys)
                files = {
                    c: write_table(folder / f"{c[0]}.csv", cycle=v[:, 0], capacity_ah=v[:, 1])
                    for c, v in cells.items()
                }
                if trained:
                    edge(
                        "train", config, "capacity", *(file for other, file in files.items() if other != cell)
                    )
                results = edge("replay", config, "capacity", files[cell])
            life = int(np.argmax(cycles[:, 1] < 1.4))
            found += [
                [
                    life - at,
                    *(
                        np.inf if results[at][k] is None else results[at][k]
                        for k in ("rul", "rul_lo", "rul_hi")
                    ),
                ]
                for at in range(life // 4, life)
            ]
        truth, rul, low, high = np.array(found).T
        errors = np.abs(rul - truth)
        rows.append(
            [
                name,
                np.median(errors),
                errors[np.isfinite(errors)].mean(),
                int(np.isinf(rul).sum()),
                f"{np.mean((low <= truth) & (truth <= high)):.0%}",
                np.median(high[low < np.inf] - low[low < np.inf]),
            ]
        )
    table(
        f"Battery, {len(truth)} forecasts",
        ["monitor", "median error", "mean error", "no forecast", "coverage", "median width"],
        rows,
    )


if __name__ == "__main__":
    main()

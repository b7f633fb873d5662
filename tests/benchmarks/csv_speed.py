"""Time read_data against bare pandas.read_csv, on text files of a million rows.

Run it from the checkout as ``python -m tests.benchmarks.csv_speed [ROWS]``. Both read the same file
in turn, and the least CPU time of five runs counts. Each line is a row of the table in
docs/data-files.md.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pykoopctl as kc

RUNS = 5


def files(rows):
    """Yield the name and text of each file, and what pandas must be told of it."""
    u, y = np.random.default_rng(0).normal(size=(2, rows)).tolist()
    seconds = [f"{k / 100:.2f}" for k in range(rows)]
    stamps = np.datetime64("2024-01-31T12:00") + np.arange(rows) * np.timedelta64(10, "ms")

    def text(form, times=seconds):
        header = form.replace(":.6f", "").format("t", "u", "y")
        return header + "".join(map(form.format, times, u, y))

    plain = text("{},{:.6f},{:.6f}\n")
    yield "Commas, six decimals", plain, {}
    yield "Commas, 17 digits", text("{},{},{}\n"), {}
    yield "Windows line ends", plain.replace("\n", "\r\n"), {}
    yield "Every cell quoted", text('"{}","{:.6f}","{:.6f}"\n'), {}
    yield "Decimal commas", plain.replace(",", ";").replace(".", ","), {"sep": ";", "decimal": ","}
    yield "Spaces", plain.replace(",", " "), {"sep": r"\s+"}
    yield "Timestamps", text("{},{:.6f},{:.6f}\n", stamps.astype(str)), {"parse_dates": ["t"]}


def timed(call, *arguments, **options):
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


def row(name, path, options):
    ours = theirs = np.inf
    for _ in range(RUNS):
        data, seconds = timed(kc.read_data, path, inputs="u", outputs="y", time="t")
        ours = min(ours, seconds)
        frame, seconds = timed(pd.read_csv, path, **options)
        theirs = min(theirs, seconds)
    np.testing.assert_allclose(data.outputs[0], frame["y"], rtol=1e-9)
    assert data.time[1] == 0.01
    return f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |"


if __name__ == "__main__":
    print(f"| File | `read_data` (s) | pandas {pd.__version__} (s) | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, text, options in files(int(sys.argv[1]) if sys.argv[1:] else 1_000_000):
            (path := Path(folder, "log.csv")).write_bytes(text.encode())
            print(row(name, path, options), flush=True)

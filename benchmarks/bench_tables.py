"""Speed of the table reader: python benchmarks/bench_tables.py"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import cpu_seconds, isolated, report

from speso.io.tables import parse_table, read_sheet


def errors(rows: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(0, 10, (rows, 500)).round(4)
    return pd.DataFrame(values, columns=range(1, 501))


def read(path: Path) -> float:
    """CPU seconds to read and check every cell."""
    return cpu_seconds(lambda: parse_table(read_sheet(path), (), others=True))[0]


def main(folder: Path) -> None:
    usual, file, book = errors(1000), folder / "errors.csv", folder / "errors.xlsx"
    for label, sep, decimal in (("commas", ",", "."), ("semicolons, decimal commas", ";", ",")):
        usual.to_csv(file, index=False, sep=sep, decimal=decimal)
        ours = min(read(file) for _ in range(3))
        bare, _ = cpu_seconds(partial(pd.read_csv, file, sep=sep, decimal=decimal), 3)
        report(f"1,000 × 500, {label}", f"{ours:.2f} s, {ours / bare:.1f} × pandas.read_csv")
    usual.head(200).to_excel(book, index=False)
    ours, (bare, _) = read(book), cpu_seconds(partial(pd.read_excel, book))
    report("200 × 500, workbook", f"{ours:.2f} s, {ours / bare:.1f} × pandas.read_excel")
    np.savetxt(file, errors(10_000), "%.4f", ",", header=",".join(map(str, usual)), comments="")
    _, megabytes, ours = isolated(partial(read, file))
    report("10,000 × 500, commas", f"{ours:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

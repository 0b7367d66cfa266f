"""The command's reading of a large CSV file, beside pandas.read_csv on the columns in use."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Row, peak_gigabytes
from inarx.cli.main import main
from inarx.cli.reading import Columns, FileFormat, read_file

DAYS = pd.date_range("2021-01-01", periods=1000).strftime("%Y-%m-%d")
UNUSED = ",Green tea,drinks,North,EUR,1.25,0.19,1,checked"


def write_sales(path, series, unused=""):
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("unique_id,ds,y" + "".join(f",other{k}" for k in range(unused.count(","))) + "\n")
        for item in range(series):
            file.writelines(
                f"item{item},{day},{y}{unused}\n" for day, y in zip(DAYS, rng.poisson(5, len(DAYS)).tolist())
            )
    return path


def cpu_ratio(ours, peer, turns=2):
    """In processor time, since pandas may read on several cores."""
    times = np.empty((turns, 2))
    for turn, side in np.ndindex(times.shape):
        start = time.process_time()
        (ours, peer)[side]()
        times[turn, side] = time.process_time() - start
    return np.divide(*times.min(axis=0))


def reading(path):
    return read_file(path, FileFormat(), Columns(ids=["unique_id"], counts=["y"]))


def forecasting(path):
    return lambda: main(["forecast", str(path), "--steps", "7", "--output", str(path.with_name("out.csv"))])


def run(setup):
    with tempfile.TemporaryDirectory() as folder:
        path = write_sales(Path(folder, "sales.csv"), 5000)
        yield Row("5 million rows, in times read_csv", cpu_ratio(lambda: reading(path), lambda: pd.read_csv(path)), 2)
        start = "from pathlib import Path; from benchmarks.bench_files import reading\n"
        gigabytes = peak_gigabytes(f"{start}reading(Path({str(path)!r}))") - peak_gigabytes(start)
        frame = pd.read_csv(path).memory_usage(deep=True).sum() / 1e9
        yield Row("its peak memory, in times the frame of read_csv", gigabytes / frame, 2)
        narrow = forecasting(write_sales(Path(folder, "narrow.csv"), 1000))
        wide = forecasting(write_sales(Path(folder, "wide.csv"), 1000, UNUSED))
        yield Row(
            "a forecast of a million rows with eight unused columns, to one without", cpu_ratio(wide, narrow), 1.3
        )

"""How long does `load_data` take over a large CSV file, against `pandas.read_csv`?

    python experiments/data/reading.py [--gigabytes 1] [--files numbers mixed libsvm]

Writes each file in a temporary folder, and reads it with each reader in a fresh process.
`numbers` holds nothing else. `mixed` has a text feature, a quoted text label and, in every column
of numbers, 1 % of missing cells, which `load_data` fills. pandas does not read `libsvm`.
"""

import argparse
import importlib
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

FEATURES, DIFFERENT_ROWS = 50, 5000
FILES = ("numbers", "mixed", "libsvm")


def write(path: Path, size: float) -> None:
    random = np.random.default_rng(0)
    values = random.standard_normal((DIFFERENT_ROWS, FEATURES))
    cells, labels = np.char.mod("%.6f", values), (values[:, 0] > 0).astype(int).astype(str)
    if path.name == "mixed":
        gaps = random.random(cells.shape) < 0.01
        cells[gaps] = random.choice(["", "NA"], gaps.sum())
        cells[:, -1] = random.choice(["north", "east", "south", "west"], len(cells))
        labels = np.where(labels == "1", '"late, or lost"', '"on time"')
    rows = zip(cells, labels, strict=True)
    if path.name == "libsvm":
        header = ""
        lines = [" ".join([y, *(f"{i}:{v}" for i, v in enumerate(x, 1))]) for x, y in rows]
    else:
        header = ",".join(f"x{i}" for i in range(FEATURES)) + ",label\n"
        lines = [",".join([*x, y]) for x, y in rows]
    block = "\n".join(lines) + "\n"
    with path.open("w") as file:
        file.write(header)
        for _ in range(max(1, round(size / len(block)))):
            file.write(block)


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def measure(library: str, path: Path) -> None:
    """Print the seconds, CPU seconds and bytes that reading adds to those of the imports."""
    module = importlib.import_module(library)
    read = module.read_csv if library == "pandas" else partial(module.load_data, missing="fill")
    read(path.parent / "small" / path.name)  # for what is imported on first use
    before = np.array([time.perf_counter(), time.process_time(), peak_bytes()])
    read(path)
    print(*np.array([time.perf_counter(), time.process_time(), peak_bytes()]) - before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--files", nargs="+", choices=FILES, default=FILES[:2])
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure[0], Path(arguments.measure[1]))
    print("file     reader   file MB  seconds    CPU s  peak MB  time against pandas")
    for kind in arguments.files:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, kind)
            Path(folder, "small").mkdir()
            write(Path(folder, "small", kind), 0)
            write(path, arguments.gigabytes * 1e9)
            times = {}
            for library in ("crjax",) if kind == "libsvm" else ("pandas", "crjax"):
                command = [sys.executable, __file__, "--measure", library, path]
                times[library], cpu, peak = map(float, subprocess.check_output(command).split())
                figures = path.stat().st_size / 1e6, times[library], cpu, peak / 1e6
                row = f"{kind:9}{library:7}" + "".join(f"{value:9.1f}" for value in figures)
                ratio = f"  {times[library] / times['pandas']:.2f}" if "pandas" in times else ""
                print(row + ratio, flush=True)


if __name__ == "__main__":
    main()

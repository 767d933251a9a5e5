"""Do reading time and memory grow linearly with a file's size?

    python experiments/benchmarks/reading.py [--gigabytes 0.1 1]

Writes a CSV and a LIBSVM file of each size in a temporary folder and reads each in a fresh process.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import crjax

FEATURES = 50


def write(path: Path, size: float) -> None:
    rows = np.random.default_rng(0).standard_normal((1000, FEATURES))
    if path.suffix == ".csv":
        header = ",".join(f"x{i}" for i in range(FEATURES)) + ",label\n"
        lines = [",".join(f"{v:.6f}" for v in row) + f",{int(row[0] > 0)}\n" for row in rows]
    else:
        header = ""
        pairs = (" ".join(f"{i}:{v:.6f}" for i, v in enumerate(row, 1)) for row in rows)
        lines = [f"{int(row[0] > 0)} {text}\n" for row, text in zip(rows, pairs, strict=True)]
    block = "".join(lines)
    with path.open("w") as file:
        file.write(header)
        for _ in range(max(1, round(size / len(block)))):
            file.write(block)


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def read(path: Path) -> None:
    """Print the seconds and the bytes that reading adds to those of the imports."""
    load_data = crjax.load_data
    if path.suffix != ".csv":
        import sklearn.datasets  # noqa: F401
    before, start = peak_bytes(), time.perf_counter()
    load_data(path)
    print(time.perf_counter() - start, peak_bytes() - before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[0.1, 1.0])
    parser.add_argument("--read", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        return read(arguments.read)
    print("format   file MB  seconds  peak MB   ratios to the first: size, time, memory")
    for kind in ("csv", "libsvm"):
        results = []
        for gigabytes in arguments.gigabytes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"data.{kind}")
                write(path, gigabytes * 1e9)
                output = subprocess.check_output([sys.executable, __file__, "--read", path])
                seconds, peak = map(float, output.split())
                results.append(np.array([path.stat().st_size / 1e6, seconds, peak / 1e6]))
            figures = "".join(f"{value:9.1f}" for value in results[-1])
            ratios = ", ".join(f"{ratio:.1f}" for ratio in results[-1] / results[0])
            print(f"{kind:7}{figures}   {ratios}", flush=True)


if __name__ == "__main__":
    main()

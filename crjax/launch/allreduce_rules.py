"""Chooses Open MPI's allreduce algorithm for ranks that all share one host's memory.

experiments/benchmarks/allreduce_algorithms.py measures the algorithms.
"""

import os
from pathlib import Path

_ALLREDUCE = 2  # Open MPI's number for the collective, and then for its algorithms
_DEFAULT, _BASIC_LINEAR, _SEGMENTED_RING = 0, 1, 5
LARGE_BYTES = 1 << 20


def allreduce_settings(folder: Path, ranks_share_cores: bool) -> dict[str, str]:
    """Write a file of rules into `folder`, and return the variables that make Open MPI use it.

    If the user has tuned Open MPI's collectives, this does nothing.
    """
    if any(name.startswith("OMPI_MCA_coll_tuned") for name in os.environ):
        return {}
    # On shared cores the fewest messages win, and not the fewest steps.
    by_least_bytes = {
        0: _BASIC_LINEAR if ranks_share_cores else _DEFAULT,
        LARGE_BYTES: _SEGMENTED_RING,
    }
    lines = [
        "1  # collectives",
        f"{_ALLREDUCE}",
        "1  # sizes of communicators",
        "1  # the least size",
        f"{len(by_least_bytes)}  # sizes of messages",
        *(f"{least} {algorithm} 0 0" for least, algorithm in by_least_bytes.items()),
    ]
    (path := folder / "allreduce_rules").write_text("\n".join(lines) + "\n")
    return {
        "OMPI_MCA_coll_tuned_use_dynamic_rules": "1",
        "OMPI_MCA_coll_tuned_dynamic_rules_filename": str(path),
    }

"""What srun runs for Open MPI's launcher: the launcher's daemon, in each node's first task alone.

The launcher asks srun for one task on each node, which would get only one task's GPUs. So crjax
asks for all the tasks, and puts this program before the rest of the launcher's arguments.
"""

import os
import sys
from itertools import dropwhile

if __name__ == "__main__" and os.environ["SLURM_LOCALID"] == "0":
    daemon = list(dropwhile(lambda word: word.startswith("--"), sys.argv[1:]))
    os.execvp(daemon[0], daemon)

"""The protocol on MPI: the root, the workers, and the jobs that the root installs on them.

A round goes from `coordinator.py` to `root.py`, and over `mpi_transport.py` to each `worker.py`.
"""

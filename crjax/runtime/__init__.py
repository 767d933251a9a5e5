"""What gives the training loop its gradients: real MPI ranks, one process, or a virtual clock.

On real ranks a round goes from `mpi_reducer.py` through `coordinator.py` to `root.py`, and over
`mpi_transport.py` to each `worker.py`. `launch/` starts and ends the ranks.
"""

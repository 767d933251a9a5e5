"""What gives the training loop its gradients: real MPI ranks, one process, or a virtual clock."""

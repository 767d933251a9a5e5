"""The launcher, cores, GPUs and memory of this process. Nothing here imports JAX or MPI."""

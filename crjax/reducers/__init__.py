"""What gives the loop its gradients: one process, a virtual clock, or real ranks."""

"""The protocol on MPI: the wire, the transports, the root and the workers."""

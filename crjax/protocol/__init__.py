"""A round's decisions, as state machines that make no MPI call and read no clock."""

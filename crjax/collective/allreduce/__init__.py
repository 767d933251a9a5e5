"""The `rar` baseline, which has MPI's collectives in place of a tree."""

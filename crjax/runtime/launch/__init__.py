"""Starting the MPI ranks or joining those of a launcher, and ending them afterwards."""

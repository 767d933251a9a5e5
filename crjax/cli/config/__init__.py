"""Reading a YAML config, and building the arguments of the Python API from it."""

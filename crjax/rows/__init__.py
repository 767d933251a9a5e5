"""Which rows a step has, and getting them: samplers, arrays in memory, and `Source`.

A `Source` reads from a `Store`, which is a set of files that travels to the workers as its paths.
"""

"""YAML to objects, and adapters for users' code."""

"""The command line: configs to objects, commands, tables and plots."""

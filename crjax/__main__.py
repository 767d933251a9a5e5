"""`python -m crjax`, which is the same as the `crjax` command."""

from crjax.cli.main import entry_point

entry_point()

"""Checks that run before step 0, so that no gradient is silently wrong."""

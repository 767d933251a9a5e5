"""Stores, which read files a few rows at a time, and are sent to workers as their paths."""

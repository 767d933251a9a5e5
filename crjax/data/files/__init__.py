"""Readers for users' own files: CSV, LIBSVM and .npz."""

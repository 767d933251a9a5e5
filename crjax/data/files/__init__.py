"""Readers for users' own data: CSV, Parquet, DataFrames, LIBSVM and .npz."""

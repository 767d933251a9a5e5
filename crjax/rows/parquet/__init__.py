"""Parquet files and folders. Only `splits` can be imported without importing pyarrow."""

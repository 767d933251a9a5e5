"""File readers and data sets, which turn a user's data into NumPy arrays.

The rest of the library never imports this package. It is reached through the command line, and
through two public names: `load_data` (in `load`) reads a file into memory, and `Source` (in
`source`) leaves the rows on disk.

- `tabular` turns the columns of a CSV file, a DataFrame or a Parquet table into numbers.
- `parquet` reads Parquet files, and finds the splits and partitions of a folder.
- `stores` reads files a few rows at a time, for a `Source`.
"""

"""`load_data` and the public data sets, which turn a user's files into NumPy arrays in memory.

Only the commands and the reader of traces use this package. `tabular` turns the columns of a CSV
file, a DataFrame or a Parquet table into numbers.
"""

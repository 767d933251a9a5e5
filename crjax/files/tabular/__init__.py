"""Turning the columns of a table into features and labels.

A reader (`csv_reader` or `typed_tables`) picks the columns with `selection`, and passes blocks of
cells to `assembly`, where a `Column` converts each column's cells to numbers.
"""

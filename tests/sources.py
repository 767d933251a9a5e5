"""The same 60 rows as each kind of `Source`. Each function takes a folder to write files in."""

import numpy as np

import crjax

_numbers = np.random.default_rng(0)
X, Y = _numbers.normal(size=(60, 3)).astype("f4"), _numbers.normal(size=60).astype("f4")
ROWS = [{"x": x, "y": y} for x, y in zip(X, Y, strict=True)]


def own_class(folder):
    class Rows:
        def __len__(self):
            return len(X)

        def __getitem__(self, row):
            return {"x": X[row], "y": Y[row]}

    return crjax.Source(Rows())


def grain_dataset(folder):
    import grain

    return crjax.Source(grain.MapDataset.source(ROWS).map(lambda row: dict(row)))


def grain_source(folder):
    import grain

    return crjax.Source(
        grain.MapDataset.source(grain.sources.RangeDataSource(0, 60, 1)).map(
            lambda row, rows=ROWS: rows[row]
        )
    )


def hugging_face(folder):
    import datasets

    datasets.Dataset.from_dict({"x": X, "y": Y, "text": ["a"] * 60}).save_to_disk(folder / "set")
    return crjax.Source(datasets.load_from_disk(folder / "set"), columns=["x", "y"])


def memory_maps(folder):
    np.save(folder / "x.npy", np.r_[X[:7], X])
    return crjax.Source({"x": np.load(folder / "x.npy", mmap_mode="r")[7:], "y": Y})


def npy_folder(folder):
    for part in range(12):  # so that 10 has to come after 9
        np.save(folder / f"x-{part}.npy", X[5 * part :][:5])
    np.save(folder / "y.npy", Y)
    return crjax.Source(folder)


def parquet_folder(folder):
    import pyarrow as pa
    import pyarrow.parquet as pq

    for part, rows in enumerate((slice(25), slice(25, 60))):
        table = pa.table({"x": list(X[rows]), "y": Y[rows]})
        pq.write_table(table, folder / f"part-{part}.parquet", row_group_size=10)
    return crjax.Source(folder)


MAKERS = [own_class, grain_dataset, grain_source, hugging_face]
MAKERS += [memory_maps, npy_folder, parquet_folder]

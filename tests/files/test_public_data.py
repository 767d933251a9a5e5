"""The public data sets' layouts, from small stand-in files and a loopback server."""

import gzip
import hashlib
import io
import tarfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import crjax
from crjax.files import public
from crjax.files.public import RemoteFile

PIXELS = np.random.default_rng(0).integers(256, size=(12, 3, 32, 32), dtype=np.uint8)


def cifar10_files():
    names = [*(f"data_batch_{n}.bin" for n in range(1, 6)), "test_batch.bin"]
    records = [bytes([row % 10]) + PIXELS[row].tobytes() for row in range(12)]
    return {name: records[2 * n] + records[2 * n + 1] for n, name in enumerate(names)}


def write_cifar10_archive(folder):
    with tarfile.open(folder / "cifar-10-binary.tar.gz", "w:gz") as archive:
        for name, content in {**cifar10_files(), "../../escaped": b"!"}.items():
            entry = tarfile.TarInfo(f"cifar-10-batches-bin/{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return folder / "cifar-10-binary.tar.gz"


def check_cifar10(table):
    np.testing.assert_allclose(table.features * 255, PIXELS[:10].transpose(0, 2, 3, 1), rtol=1e-6)
    assert (table.labels.tolist(), table.test_labels.tolist()) == (list(range(10)), [0, 1])


def test_cifar10_from_a_folder_or_an_archive(tmp_path):
    check_cifar10(crjax.load_public_data("cifar10", write_cifar10_archive(tmp_path)))
    check_cifar10(crjax.load_public_data("cifar10", tmp_path))
    for name, content in cifar10_files().items():
        (tmp_path / name).write_bytes(content[:-1] if name == "test_batch.bin" else content)
    with pytest.raises(crjax.InputError, match="damaged"):
        crjax.load_public_data("cifar10", tmp_path)


def test_mnist(tmp_path):
    images = PIXELS[:, 0, :28, :28]
    for split, rows in ("train", slice(9)), ("t10k", slice(9, 12)):
        for kind, array in ("images-idx3", images[rows]), ("labels-idx1", images[rows, 0, 0]):
            header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            content = gzip.compress(header + array.tobytes())
            (tmp_path / f"{split}-{kind}-ubyte.gz").write_bytes(content)
    table = crjax.load_public_data("mnist", tmp_path)
    np.testing.assert_allclose(table.test_features[..., 0] * 255, images[9:], rtol=1e-6)
    np.testing.assert_array_equal(table.labels, images[:9, 0, 0])


def test_gisette_joins_the_training_and_validation_rows(tmp_path):
    with zipfile.ZipFile(tmp_path / "gisette.zip", "w") as archive:
        archive.writestr("GISETTE/gisette_train.data", "1 2 3 \n4 5 6 \n")
        archive.writestr("GISETTE/gisette_train.labels", "1\n-1\n")
        archive.writestr("GISETTE/gisette_valid.data", "7 8 9 \n")
        archive.writestr("gisette_valid.labels", "-1\n")
        archive.extractall(tmp_path / "unpacked")
    for path in (tmp_path / "gisette.zip", tmp_path / "unpacked"):
        table = crjax.load_public_data("gisette", path)
        np.testing.assert_array_equal(table.features, np.arange(1, 10).reshape(3, 3))
        np.testing.assert_array_equal(table.labels, [1, -1, -1])


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(crjax.InputError, match="train-images-idx3-ubyte is missing"):
        crjax.load_public_data("mnist", tmp_path)


def test_download(tmp_path, monkeypatch):
    archive, cache = write_cifar10_archive(tmp_path), tmp_path / "cache"
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/{archive.name}"
    monkeypatch.setenv("CRJAX_CACHE", str(cache))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    try:
        monkeypatch.setitem(public.SOURCES, "cifar10", [RemoteFile(url, "0" * 64)])
        with pytest.raises(crjax.InputError, match="wrong checksum"):
            crjax.load_public_data("cifar10", None)
        assert not list(cache.iterdir())
        checksum = hashlib.sha256(archive.read_bytes()).hexdigest()
        monkeypatch.setitem(public.SOURCES, "cifar10", [RemoteFile(url, checksum)])
        check_cifar10(crjax.load_public_data("cifar10", None))
    finally:
        server.shutdown()
        server.server_close()
    check_cifar10(crjax.load_public_data("cifar10", None))  # from the cache: the server is gone
    assert not list(tmp_path.parent.rglob("escaped"))
    (cache / archive.name).unlink()
    with pytest.raises(crjax.InputError, match=f"put it at {cache / archive.name}"):
        crjax.load_public_data("cifar10", None)

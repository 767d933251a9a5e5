"""Downloading and reading GISETTE, MNIST and CIFAR-10 in their official layouts.

Archives are read in memory. pooch could unpack them to disk, but it sets no limit on their size,
and before Python 3.12 it lets a member such as `../x` leave the folder.
"""

import gzip
import io
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crjax.errors import InputError, suggestion
from crjax.files.npz import read_npz
from crjax.files.table import Table

TIMEOUT_SECONDS = 30


class RemoteFile(NamedTuple):
    """A file to download, and the checksum that it must have."""

    url: str
    sha256: str


def fetch(source: RemoteFile) -> Path:
    """The file's path in the cache. If it is not there, it is downloaded and verified first."""
    import pooch

    folder = Path(os.environ.get("CRJAX_CACHE") or pooch.os_cache("crjax")).expanduser()
    name = source.url.rsplit("/", 1)[1]
    fix = f"Get {source.url} and put it at {folder / name}, or say where it is with data.path."
    downloader = pooch.HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS, chunk_size=1 << 16)
    try:
        return Path(pooch.retrieve(source.url, source.sha256, name, folder, downloader=downloader))
    except OSError as error:  # every error of `requests` is one
        raise InputError(f"Cannot download {name} ({type(error).__name__}). {fix}") from None
    except ValueError:
        raise InputError(f"The download of {name} has the wrong checksum. {fix}") from None


_MNIST = "https://storage.googleapis.com/cvdf-datasets/mnist"
SOURCES = {
    "gisette": [
        RemoteFile(
            "https://archive.ics.uci.edu/static/public/170/gisette.zip",
            "430bb631b3e494659f13763c117f06f5aa8a269b0d8e13ccf5b71d95303f3808",
        )
    ],
    "mnist": [
        RemoteFile(
            f"{_MNIST}/train-images-idx3-ubyte.gz",
            "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
        ),
        RemoteFile(
            f"{_MNIST}/train-labels-idx1-ubyte.gz",
            "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
        ),
        RemoteFile(
            f"{_MNIST}/t10k-images-idx3-ubyte.gz",
            "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
        ),
        RemoteFile(
            f"{_MNIST}/t10k-labels-idx1-ubyte.gz",
            "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
        ),
    ],
    "cifar10": [
        RemoteFile(
            "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
            "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
        )
    ],
}
_MAX_MEMBER_BYTES = 1 << 28  # the largest official file has 47 MB


def load_public_data(name: str, path: str | os.PathLike[str] | None = None) -> Table:
    """Read "gisette", "mnist" or "cifar10", as a table like that of `load_data`.

    Args:
        path: the official archive, or a folder that holds it or its files. By default the data
            is downloaded, once.

    Examples:
        >>> import crjax
        >>> crjax.load_public_data("mnist", "no/such/folder")
        Traceback (most recent call last):
        crjax.errors.InputError: no/such/folder does not hold mnist: ...
    """
    if name not in SOURCES:
        raise InputError(f"The data set {name!r} is unknown. {suggestion(name, SOURCES)}")
    if path is None:
        files = [fetch(source) for source in SOURCES[name]]
        path = files[0] if len(files) == 1 else files[0].parent
    path = Path(path).expanduser()
    try:
        return _READERS[name](path)
    except FileNotFoundError as error:
        raise InputError(
            f"{path} does not hold {name}: {error} is missing. Put "
            f"{', '.join(source.url for source in SOURCES[name])} there, or correct data.path."
        ) from None
    except InputError:
        raise
    except (
        ValueError,
        EOFError,
        OSError,
        zlib.error,
        zipfile.BadZipFile,
        tarfile.TarError,
    ) as error:
        raise InputError(f"{name} in {path} is damaged ({error}). Download it again.") from None


def _gisette(path: Path) -> Table:
    """GISETTE's training and validation rows together. Its test labels were never published."""
    stems = ["gisette_train", "gisette_valid"]
    loose = [path] if path.suffix == ".data" else sorted(path.glob("*.data"))
    if len(loose) == 1:
        path, stems = loose[0].parent, [loose[0].stem]
    files = _contents(path, [stem + end for stem in stems for end in (".data", ".labels")])
    x = [np.loadtxt(io.BytesIO(content), np.float32, ndmin=2) for content in files[::2]]
    y = [np.loadtxt(io.BytesIO(content), int, ndmin=1) for content in files[1::2]]
    if list(map(len, x)) != list(map(len, y)):
        raise ValueError("the rows and their labels differ in number")
    return Table(np.concatenate(x), np.concatenate(y), notes=[" and ".join(stems)])


def _mnist(path: Path) -> Table:
    """MNIST from its four IDX files, or from one `.npz` archive."""
    archives = [path] if path.suffix == ".npz" and path.exists() else sorted(path.glob("*.npz"))
    if len(archives) == 1 and not any(path.glob("*-ubyte*")):
        table = read_npz(archives[0])
        arrays = [table.features, table.labels, table.test_features, table.test_labels]
    else:
        parts = ("images-idx3-ubyte", "labels-idx1-ubyte")
        names = [f"{split}-{part}" for split in ("train", "t10k") for part in parts]
        arrays = [_idx(content) for content in _contents(path, names)]
    x, y, x_test, y_test = arrays
    if any(a is None or a.dtype != np.uint8 or a.shape[1:] != (28, 28) for a in (x, x_test)):
        raise ValueError("it needs training and test images of 28×28 bytes")
    assert x is not None and y is not None and x_test is not None
    return _images(x[..., None], y, x_test=x_test[..., None], y_test=y_test)


def _idx(content: bytes) -> np.ndarray:
    """The array of bytes in a file of MNIST's IDX format."""
    if len(content) < 4 or content[:3] != b"\0\0\x08":
        raise ValueError("a file is not in the IDX format")
    shape = np.frombuffer(content, ">u4", content[3], offset=4)
    return np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape)


def _cifar10(path: Path) -> Table:
    """CIFAR-10 from its binary version, with the colour channel last."""
    *train, test = _contents(path, [*(f"data_batch_{n}.bin" for n in "12345"), "test_batch.bin"])

    def images_and_labels(content: bytes) -> tuple[np.ndarray, np.ndarray]:
        records = np.frombuffer(content, np.uint8).reshape(-1, 1 + 3 * 32 * 32)
        if records[:, 0].max() > 9:
            raise ValueError("a label is above 9")
        return records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]

    x, y = images_and_labels(b"".join(train))
    x_test, y_test = images_and_labels(test)
    return _images(x, y, x_test=x_test, y_test=y_test)


def _images(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray | None) -> Table:
    """A table of images, with their bytes scaled to floats from 0 to 1."""
    x, x_test = (np.divide(images, 255, dtype=np.float32, order="C") for images in (x, x_test))
    return Table(x, y, x_test, y_test, notes=["pixels divided by 255"])


def _contents(path: Path, names: Collection[str]) -> list[bytes]:
    """The files of these names, from an archive or from up to two levels into a folder."""
    found: dict[str, bytes] = {}
    if path.is_dir():
        nearby = [*path.glob("*"), *path.glob("*/*"), *path.glob("*/*/*")]
        for file in nearby:
            if (name := file.name.removesuffix(".gz")) in names and name not in found:
                with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as opened:
                    found[name] = opened.read(_MAX_MEMBER_BYTES)
        official = {source.url.rsplit("/", 1)[1] for s in SOURCES.values() for source in s}
        for archive in (f for f in nearby if f.name in official and not found):
            with suppress(FileNotFoundError):
                return _contents(archive, names)
    elif path.suffix == ".zip" and path.exists():
        with zipfile.ZipFile(path) as zipped:
            for member in zipped.namelist():
                if Path(member).name in names:
                    found[Path(member).name] = zipped.open(member).read(_MAX_MEMBER_BYTES)
    elif path.exists() and tarfile.is_tarfile(path):
        with tarfile.open(path) as tarred:
            for entry in tarred:
                if Path(entry.name).name in names and (inside := tarred.extractfile(entry)):
                    found[Path(entry.name).name] = inside.read(_MAX_MEMBER_BYTES)
    for name in names:
        if name not in found:
            raise FileNotFoundError(name)
    return [found[name] for name in names]


_READERS: dict[str, Callable[[Path], Table]] = {
    "gisette": _gisette,
    "mnist": _mnist,
    "cifar10": _cifar10,
}

"""Fetching a public data set's file once."""

import os
from pathlib import Path
from typing import NamedTuple

from crjax.errors import InputError

TIMEOUT_SECONDS = 30


class RemoteFile(NamedTuple):
    url: str
    sha256: str


def fetch(source: RemoteFile) -> Path:
    """The file in the cache. It gets its name there only once its checksum is right."""
    import pooch

    folder = Path(os.environ.get("CRJAX_CACHE") or pooch.os_cache("crjax")).expanduser()
    name = source.url.rsplit("/", 1)[1]
    by_hand = f"Get {source.url} and put it at {folder / name}, or say where it is with data.path."
    downloader = pooch.HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS, chunk_size=1 << 16)
    try:
        return Path(pooch.retrieve(source.url, source.sha256, name, folder, downloader=downloader))
    except OSError as error:  # every error of `requests` is one
        raise InputError(f"Cannot download {name} ({type(error).__name__}). {by_hand}") from None
    except ValueError:
        raise InputError(f"The download of {name} has the wrong checksum. {by_hand}") from None

"""Vectors that two processes lend each other. Both ends are in this process."""

import errno
import os

import numpy as np
import pytest

from crjax.errors import RunError
from crjax.protocol.buffers import Pool
from crjax.runtime.shared_vectors import SharedVectors


def test_a_vector_is_reused_only_once_the_borrower_has_no_view_of_it(tmp_path):
    lender, borrower = SharedVectors(tmp_path, "sum"), SharedVectors(tmp_path, "model")
    pool = Pool(10, np.float32, lender.allocate)

    def lend(value):
        lender.take_back(borrower.returned())
        vector = pool.take()[:8]
        vector[:] = value
        return borrower.borrow(lender.lend(vector))

    kept = lend(1)[2:4]
    assert all(lend(value).tolist() == [value] * 8 for value in range(2, 6))
    assert kept.tolist() == [1, 1] and len(os.listdir(tmp_path)) == 2


def test_a_file_goes_with_its_vector_and_a_borrowed_one_stays_valid(tmp_path):
    lender, borrower = SharedVectors(tmp_path, "sum"), SharedVectors(tmp_path, "model")
    lender.allocate([4], np.float64)
    assert not os.listdir(tmp_path)
    borrowed = borrower.borrow(lender.lend(lender.allocate([4], np.float64)))
    borrower.unmap()
    del lender
    assert not os.listdir(tmp_path) and borrowed.tolist() == [0] * 4


def test_a_full_folder_is_reported(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    with pytest.raises(RunError, match="cannot take the 4 MB of the model: No space"):
        SharedVectors(tmp_path, "model").allocate([10**6], np.float32)

"""The type through which kernels receive their arrays."""

import gc
import pickle
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
import pytest

from abm_models.support.bundle import Bundle
from abm_models.support.records import pack


@dataclass(frozen=True, eq=False)
class Ledger(Bundle):
    factor: int
    totals: Any
    entries: Any


@numba.njit
def post(ledger):
    for i in range(len(ledger.entries)):
        entry = ledger.entries[i]
        ledger.totals[entry.account] += ledger.factor * entry.amount
        entry.amount = 0
    return len(ledger.totals)


def new_ledger():
    return Ledger(-(2**33), np.zeros(3), pack(account=[2, 0, 2], amount=[0.5, 1.0, 2.0]))


def test_a_kernel_reads_and_writes_numbers_arrays_and_records():
    ledger = new_ledger()
    assert post(ledger) == 3
    assert (ledger.totals / -(2**33)).tolist() == [1, 0, 2.5]
    assert not ledger.entries["amount"].any()


def test_records_from_a_file_need_no_second_compilation(tmp_path):
    ledger = new_ledger()
    np.save(tmp_path / "entries.npy", ledger.entries)
    loaded = replace(ledger, entries=np.load(tmp_path / "entries.npy"))
    assert numba.typeof(loaded.entries) == numba.typeof(ledger.entries)
    assert numba.typeof(loaded) == numba.typeof(ledger)
    post(loaded)
    assert (loaded.totals / -(2**33)).tolist() == [1, 0, 2.5]


def test_a_changed_copy_points_at_its_own_arrays():
    ledger = new_ledger()
    other = replace(ledger, factor=1, totals=np.zeros(5))
    assert post(other) == 5
    assert other.totals.tolist() == [1, 0, 2.5, 0, 0]
    assert not ledger.totals.any()


def test_it_survives_a_transport_that_delivers_read_only_buffers():
    buffers = []
    message = pickle.dumps(replace(new_ledger(), factor=2), protocol=5, buffer_callback=buffers.append)
    buffers = [bytes(buffer.raw()) for buffer in buffers]
    gc.collect()
    arrived = pickle.loads(message, buffers=buffers)
    post(arrived)
    assert arrived.totals.tolist() == [2, 0, 5]


@pytest.mark.parametrize("totals", [np.zeros((2, 2)), np.zeros(6)[::2], np.broadcast_to(0.0, 1)])
def test_an_array_that_a_pointer_cannot_describe_is_refused(totals):
    with pytest.raises(TypeError, match="totals must be"):
        replace(new_ledger(), totals=totals)

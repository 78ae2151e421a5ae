"""Which record a checkpoint belongs to."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from records import small

from fem_gelfand import InputError
from fem_gelfand.runtime.checkpoint import Checkpoint

# What release 0.1.0 wrote for `small()`.
HEADER = {
    "format_version": 1,
    "names": ["x"],
    "data": "7e67ed24611d8fed05edccaefd3541b5aa4711e2b05badf0faaa61ed65a436a7",
    "settings": {"seed": 0},
}


def resume(path, data, **changes):
    np.savez(path, header=json.dumps(HEADER | changes), state_0=[1.5])
    return Checkpoint(path, data, {"seed": 0, "added_later": 1}, True, MPI.COMM_SELF)


def test_a_checkpoint_of_the_first_release_resumes_and_keeps_its_format(tmp_path):
    store = resume(tmp_path / "c.npz", small())
    assert store.state == {"x": [1.5]}
    store.update()
    header = json.loads(str(np.load(tmp_path / "c.npz")["header"]))
    assert (header["format_version"], header["data"]) == (1, HEADER["data"])


@pytest.mark.parametrize("key", [{"gate": 0.05}, {"gate": np.full(4, 0.05)}, {"noise_model": "gaussian"}])
def test_a_later_key_makes_another_record(tmp_path, key):
    with pytest.raises(InputError, match="from other data"):
        resume(tmp_path / "c.npz", small(**key))


def test_a_later_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="is 2. Upgrade"):
        resume(tmp_path / "c.npz", small(), format_version=2)

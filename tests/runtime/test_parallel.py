"""The library's own communicator."""

import pytest
from mpi4py import MPI
from ranks import on_ranks
from threadpoolctl import threadpool_info, threadpool_limits

from fem_gelfand import InputError
from fem_gelfand.runtime.parallel import library_call


def test_a_call_gets_one_duplicate_which_is_freed_with_the_callers_communicator():
    theirs = MPI.COMM_SELF.Dup()
    with library_call(theirs) as ours, library_call(ours) as nested:
        assert ours.Compare(theirs) == MPI.CONGRUENT and nested == ours
    with library_call(theirs) as again:
        assert again == ours != MPI.COMM_NULL
    theirs.Free()
    assert ours == MPI.COMM_NULL


def test_threads_are_limited_during_a_call_only():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    with threadpool_limits(2):
        before = threads()
        with library_call():
            assert threads() == {1}
        assert threads() == before != {1}


@pytest.mark.parametrize(("comm", "words"), [(MPI.COMM_NULL, "null or freed"), (2, "`comm` is of type int")])
def test_what_is_no_communicator_is_refused(comm, words):
    with pytest.raises(InputError, match=words), library_call(comm):
        pass


def test_shared_work_gives_every_rank_all_values_or_the_one_failure_and_an_ensemble_needs_whole_meshes():
    code = """
import fem_gelfand.fem, pytest, dolfinx
from mpi4py import MPI
from fem_gelfand.carleman.checks import check_ensemble
from fem_gelfand.runtime.parallel import divided
comm, seen = MPI.COMM_WORLD, []
assert divided(comm, lambda x: seen.append(x) or x**2, range(3)) == [0, 1, 4] and len(seen) == 1 + comm.rank
with pytest.raises(ZeroDivisionError):
    divided(comm, lambda x: 1 / x, [1, 0])
for holders, cells in (comm, 4), (MPI.COMM_SELF, 4 + comm.rank):
    space = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(holders, cells, 4), ("P", 1))
    for coefficient, words in (None, "one `coefficient`"), (object(), "whole of the same mesh"):
        with pytest.raises(ValueError, match=words):
            check_ensemble(comm, space, coefficient)
"""
    run = on_ranks(2, "-m", "mpi4py", "-c", code, timeout=120)
    assert run.returncode == 0, run.stderr


def test_a_receive_that_the_caller_has_posted_takes_none_of_our_messages(tmp_path):
    code = f"""
from mpi4py import MPI
import fem_gelfand as fg
from benchmarks.reference import measure
comm, word = MPI.COMM_WORLD, bytearray(4)
posted = comm.Irecv(word, MPI.ANY_SOURCE, MPI.ANY_TAG)
data, small = measure("A2", samples=100), fg.Convexification(nodes=8)
fg.invert(data, refine=False, convexification=small, quiet=True).save({str(tmp_path)!r})
assert not posted.Test()
comm.Barrier()
comm.Send(b"mine", 1 - comm.rank)
posted.Wait()
assert word == b"mine"
"""
    done = on_ranks(2, "-c", code, timeout=120)
    assert done.returncode == 0, done.stderr

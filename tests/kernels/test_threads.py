import threading

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (its copy of BLAS must be there before the limits are set)
from threadpoolctl import threadpool_info, threadpool_limits

import jaxbss
from jaxbss.metrics import scores
from jaxbss.separation import batch, whole
from jaxbss.signal.clocks import joining
from jaxbss.talkers import postfilter, recording, roster
from jaxbss.threads import one_blas_thread


def counts():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _hosts_own_setting():
    with threadpool_limits(3, "blas"):
        if counts() != {3}:
            pytest.skip("this BLAS has no setting for its threads")
        yield


def test_the_setting_comes_back_after_callers_that_overlap():
    inside, may_leave = threading.Event(), threading.Event()

    @one_blas_thread()
    def other():
        inside.set()
        may_leave.wait()

    with one_blas_thread():
        (thread := threading.Thread(target=other)).start()
        inside.wait()
        during = counts()
    may_leave.set()
    thread.join()
    assert (during, counts()) == ({1}, {3})


CALLS = {
    "find_talkers": (recording, "scan_channels", lambda x: jaxbss.find_talkers(x, 16_000)),
    "screen": (recording, "scan_channels", recording.screen),
    "count": (roster, "counted", roster.count),
    "clean": (postfilter, "cleaned", lambda x: postfilter.clean(x, x)),
    "separate": (whole, "execute", lambda x: jaxbss.separate(x, 16_000)),
    "separate_long": (whole, "execute", lambda x: next(jaxbss.separate_long(x, 16_000))),
    "separate_batch": (batch, "execute", lambda x: jaxbss.separate_batch([x], 16_000)),
    "synchronize": (joining, "Joined", lambda x: jaxbss.synchronize(list(x), 16_000)),
    "bss_eval": (scores.toeplitz, "energies", lambda x: jaxbss.metrics.bss_eval(x, x)),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_work_gets_one_thread_and_the_host_its_own_even_after_an_error(
    name, mixture, monkeypatch
):
    def work(*_, **__):
        raise InterruptedError(counts())

    module, inner, call = CALLS[name]
    monkeypatch.setattr(module, inner, work)
    with pytest.raises(InterruptedError) as caught:
        call(mixture)
    assert (caught.value.args[0], counts()) == ({1}, {3})


def test_between_two_blocks_the_host_has_its_own_setting(mixture, monkeypatch):
    def execute(x, mics, *_):
        return np.stack([x[mics]] * 2) / 2, np.ones(1), None

    monkeypatch.setattr(whole, "execute", execute)
    assert [counts() for _ in jaxbss.separate_long(mixture, 16_000)] == [{3}]

"""The library as a guest in someone else's program: quiet, interruptible, safe in threads and steady in memory."""

import gc
import os
import pickle
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import workloads
from workloads import QUICK, run_python

pytestmark = pytest.mark.filterwarnings("ignore::pyddbp.AccuracyWarning")

LONG = {
    "ddjt": (lambda: workloads.products(4), "ddjt"),
    "labelled": (lambda: workloads.labelled_grid(8), "ddjt"),
    "loopy": (lambda: workloads.labelled_grid(20), "ddbp"),
    "bfe": (workloads.uncertain_claims, "bfe"),
    "ddbp": (lambda: workloads.dependent_lines(20), "ddbp"),
    "trc": (lambda: workloads.dependent_lines(20), "trc"),
    "sample": (lambda: workloads.dependent_lines(20), "sample"),
}


def figures(result):
    return result.log_evidence, [node.probabilities if node.labels else node.ppf(0.9) for node in result.values()]


@pytest.mark.skipif(os.name != "posix", reason="needs interval timers")
@pytest.mark.parametrize("engine", LONG)
def test_ctrl_c_stops_an_inference_and_leaves_nothing_behind(engine):
    build, method = LONG[engine]
    model, options = build()
    small, small_options = QUICK.get(engine, QUICK["labelled"])()
    before, threads = figures(small.infer(**small_options)), set(threading.enumerate())
    # This timer counts the work done, so the interrupt comes at the same stage however busy the machine is.
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    # Python drops an interrupt that lands in a collector's callback, and Hypothesis has one.
    gc.disable()
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, 0.5)
            start = time.process_time()
            while time.process_time() < start + 10:
                model.infer(**options, method=method, rtol=1e-7, threads=2)
    finally:
        gc.enable()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    # A worker is not waited for, but ends with the table that it is on.
    for worker in set(threading.enumerate()) - threads:
        worker.join(workloads.HANG)
        assert not worker.is_alive()
    assert figures(small.infer(**small_options)) == before


def test_nothing_is_printed_and_no_global_state_changes():
    # SciPy's modules add warning filters of their own when they load, so they load first.
    printed = run_python("""
        import decimal, gc, locale, logging, os, pickle, random, signal, sys, threading, warnings
        import numpy as np, scipy.fft, scipy.linalg, scipy.special, scipy.stats

        def state():
            return {
                "numpy": (np.geterr(), np.get_printoptions(), scipy.special.geterr()),
                "random": (pickle.dumps(np.random.get_state()), random.getstate()),
                "warnings": (list(warnings.filters), warnings.showwarning),
                "interpreter": (sys.getrecursionlimit(), sys.getswitchinterval(), gc.isenabled(), list(sys.path)),
                "hooks": (sys.excepthook, sys.stdout, sys.stderr, list(logging.root.handlers)),
                "signals": [signal.getsignal(number) for number in sorted(signal.valid_signals())],
                "process": (dict(os.environ), os.getcwd(), locale.setlocale(locale.LC_ALL), threading.enumerate()),
                "rounding": (decimal.getcontext().prec, sys.float_info.min / 2),
            }

        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Node .* is short of rtol")
        before = state()
        import pyddbp as bp, workloads
        for build in workloads.QUICK.values():
            model, options = build()
            result = model.infer(**options, threads=2)
            repr(result), result.to_dict(), model.explain(), model.sample(10)
            [marginal.rvs(3) for marginal in result.values()]
        model, _ = workloads.common_cause()
        model.infer_many({"prior": {}, "dry": {"do": {"year": "dry"}}})
        model.sensitivity("total", 0.9, rtol=0.2)
        for worker in set(threading.enumerate()) - {threading.main_thread()}:
            worker.join(workloads.HANG / 10)
        after = state()
        assert after == before, [name for name in before if after[name] != before[name]]
    """)
    assert printed == ""


@pytest.mark.parametrize("engine", QUICK)
def test_threads_share_a_model_and_its_results(engine):
    (model, options), (twin, _) = QUICK[engine](), QUICK[engine]()
    expected = figures(twin.infer(**options))
    # Neither has been used yet, so the threads race to fill their caches.
    unread = twin.infer(**options)
    start, interval = threading.Barrier(4), sys.getswitchinterval()

    def ask(_):
        start.wait(workloads.HANG)
        return figures(unread), figures(model.infer(**options))

    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(ask, range(4))) == [(expected, expected)] * 4
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("engine", QUICK)
def test_models_and_results_pickle(engine):
    model, options = QUICK[engine]()
    result = model.infer(**options)
    unread = pickle.dumps(result)
    expected = figures(result)
    for restored in pickle.loads(unread), pickle.loads(pickle.dumps(result)):
        assert (figures(restored), restored.to_dict()) == (expected, result.to_dict())
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model
    assert figures(copy.infer(**options)) == expected


@pytest.mark.measures_memory
@pytest.mark.parametrize("engine", QUICK)
def test_repeated_calls_keep_no_objects_or_arrays(engine):
    def kept_after(calls):
        for _ in range(calls):
            model, options = QUICK[engine]()
            figures(model.infer(**options))
        gc.collect()
        arrays = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
        return len(gc.get_objects()), len(arrays.traces)

    model, options = QUICK[engine]()
    model.infer(**options)  # Tracing its imports would be slow.
    tracemalloc.start()
    try:
        kept = np.array([kept_after(calls) for calls in (0, 2, 2)])
    finally:
        tracemalloc.stop()
    # A leak shows in every batch, whereas a cache stops growing. `kept` itself gains a tuple with each.
    objects, arrays = np.diff(kept, axis=0).min(axis=0)
    assert objects <= 1
    assert arrays <= 0

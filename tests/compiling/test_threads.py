"""Threads share the programs that they compile, and never wait for each other in a circle."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qcjax.compiling.calls import compiled
from qcjax.compiling.threads import TRACING, MadeOnce


def test_threads_that_need_one_program_compile_it_once(uncached):
    traces = []

    @compiled
    def doubled(x):
        traces.append(x)
        time.sleep(0.2)  # The others arrive meanwhile.
        return 2 * x

    with ThreadPoolExecutor(3) as pool:
        assert [*pool.map(doubled, np.arange(3.0))] == [0, 2, 4]
    assert len(traces) == 1


def test_what_could_not_be_made_is_tried_again():
    divisors = iter([0, 4])
    share = MadeOnce(lambda: 1 / next(divisors))
    with pytest.raises(ZeroDivisionError):
        share.value()
    assert [share.value(), share.value()] == [0.25, 0.25]


def test_a_thread_that_is_tracing_can_wait_for_another_that_has_yet_to_trace():
    has_begun, has_turn, found = threading.Event(), threading.Event(), []

    def make():
        has_begun.set()
        has_turn.wait()
        with TRACING:
            return "program"

    def ask_while_tracing():
        has_begun.wait()
        with TRACING:
            has_turn.set()
            found.append(program.value())

    program = MadeOnce(make)
    for target in (program.value, ask_while_tracing):
        thread = threading.Thread(target=target, daemon=True)
        thread.start()
    thread.join(timeout=60)
    assert found == ["program"]

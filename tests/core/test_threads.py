"""Threads change how long a solve takes, and nothing else."""

import threading
import time
from functools import partial

import pytest
import waste_transfer
from helpers import solve

from pyomo_chance.algorithms.recourse.local import LocalEvaluator
from pyomo_chance.core.workers.threads import AdaptiveThreads, run_in_threads, usable_cores


def test_results_keep_their_order_and_errors_reach_the_caller():
    def finish_in_reverse_order(number):
        time.sleep(0.01 * (3 - number))
        return number

    assert run_in_threads([partial(finish_in_reverse_order, number) for number in range(4)], 4) == [
        0,
        1,
        2,
        3,
    ]
    with pytest.raises(ZeroDivisionError):
        run_in_threads([lambda: 1, lambda: 1 / 0], 2)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("scenarios")]


def test_threads_that_only_wait_are_used_ever_less_often():
    def is_threaded():
        time.sleep(0.02)
        return threading.current_thread().name.startswith("scenarios")

    threads = AdaptiveThreads()
    assert [k for k in range(8) if threads.run([is_threaded] * 2)[0]] == [0, 2, 6]


@pytest.mark.skipif(usable_cores() < 2, reason="it needs two cores")
def test_threads_are_the_default_and_give_the_same_answer_each_time(monkeypatch):
    """`workers=1` uses no threads. The default does, and its results are repeatable."""
    solve_share = LocalEvaluator.solve
    names = set()

    def solve_and_note_thread(*arguments):
        names.add(threading.current_thread().name[: len("scenarios")])
        return solve_share(*arguments)

    monkeypatch.setattr(LocalEvaluator, "solve", solve_and_note_thread)

    def result(**options):
        report = solve(
            waste_transfer.build(30, 4, 3, 30), "gbd", rel_gap=1e-6, mip_solver="highs", **options
        ).report
        return report.objective, report.bound, report.evaluations

    serial = result(workers=1)
    assert "scenarios" not in names
    threaded = result()
    assert result() == threaded
    assert "scenarios" in names
    assert threaded[0] == pytest.approx(serial[0], rel=1e-6)

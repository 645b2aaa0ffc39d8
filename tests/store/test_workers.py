"""Sensors work one after another, and none waits long for a slow one."""

import functools
import queue
import threading

from service.live.backlog import Backlog
from service.live.workers import Workers
from service.sensing.entries import Withdrawal
from service.store.journal import Request


def test_quick_tasks_share_one_thread_in_order_and_outlast_a_failure(caplog):
    workers, done = Workers(patience=3600), queue.Queue()
    workers.submit(lambda: 1 / 0)
    for number in range(5):
        workers.submit(lambda number=number: done.put((number, threading.current_thread())))
    numbers, threads = zip(*(done.get(timeout=30) for _ in range(5)), strict=True)
    assert (numbers, len(set(threads))) == ((0, 1, 2, 3, 4), 1)
    assert "ZeroDivisionError" in caplog.text


def test_a_slow_task_does_not_keep_the_others_waiting_and_its_stand_ins_end():
    workers = Workers()
    for _ in range(2):  # The second time, the watchdog has gone to sleep.
        together, threads = threading.Barrier(4, timeout=30), []
        for _ in range(3):
            workers.submit(lambda t=threads, b=together: (t.append(threading.current_thread()), b.wait()))
        together.wait()
        for each in threads[1:]:
            each.join(30)
        assert [each.is_alive() for each in threads] == [True, False, False]


def test_a_task_that_steps_aside_is_not_waited_for():
    workers, second, done = Workers(patience=3600), threading.Event(), queue.Queue()
    workers.submit(lambda: (workers.step_aside(), done.put(second.wait(30))))
    workers.submit(second.set)
    assert done.get(timeout=60)


def test_each_backlog_handles_its_requests_in_order_and_then_closes():
    seen = [[] for _ in range(20)]
    backlogs = [Backlog(each.append, functools.partial(each.append, "closed")) for each in seen]
    requests = [Request(Withdrawal(str(number))) for number in range(100)]
    for backlog in backlogs:
        backlog.put(requests[0])
        backlog.start()
    for request in requests[1:]:
        for backlog in backlogs:
            backlog.put(request)
    for backlog in backlogs:
        backlog.end()
        backlog.join(30)
    assert seen == [[*requests, "closed"]] * 20

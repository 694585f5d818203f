import threading

import pytest

from vsmgw.storage.sqlite.worker import Worker


async def test_jobs_run_in_order_and_a_failing_or_cancelled_one_stops_no_other():
    worker = Worker("test")
    may_go_on = threading.Event()
    done = []
    worker.submit(may_go_on.wait)
    failing = worker.submit(lambda: 1 / 0)
    worker.submit(lambda: done.append("cancelled")).cancel()
    worker.submit(lambda: done.append("first"))
    last = worker.submit(done.copy)
    may_go_on.set()
    assert await last == ["first"]
    with pytest.raises(ZeroDivisionError):
        await failing

    worker.submit(lambda: done.append("before the end"))
    worker.close()
    assert done == ["first", "before the end"]
    with pytest.raises(RuntimeError, match="has ended"):
        worker.submit(done.clear)

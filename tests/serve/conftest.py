import asyncio
import threading
from contextlib import contextmanager

import pytest

from twin.serve.pool import JobRunner
from twin.serve.server import open_server
from twin.serve.session import Session


@contextmanager
def _serve_in_thread(scenario, firmware=None):
    """Serve from a thread, and yield the page's address."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    server = open_server(Session(str(scenario), firmware, JobRunner(timeout_s=900)))
    try:
        yield asyncio.run_coroutine_threadsafe(server.__aenter__(), loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(server.__aexit__(None, None, None), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(scope="session")
def serve_scenario():
    return _serve_in_thread

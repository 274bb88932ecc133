import pytest

from fusefs.api.session import UNFINISHED
from fusefs.api.writer import WRITERS


@pytest.fixture(autouse=True)
def _nothing_is_left_for_the_exit():
    """zarr's own tests never close their stores, and a test's bucket is gone by the exit."""
    yield
    for session in list(UNFINISHED):
        session.close()
    for writer in list(WRITERS.values()):
        writer.close()

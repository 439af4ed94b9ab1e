import pytest

from mqdist.execution.cluster import connected


@pytest.fixture(scope="module")
def client():
    """An embedded cluster of two threads."""
    with connected(workers=2) as embedded:
        yield embedded

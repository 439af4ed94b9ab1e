import pytest

from mqdist.graph.cluster import connected


@pytest.fixture(scope="module")
def client():
    """An embedded cluster of two threads."""
    with connected(workers=2) as embedded:
        yield embedded

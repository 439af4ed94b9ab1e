import pytest

from mqdist.execution.cluster import connected

# Programs that the tests start, and the drills, which need root.
collect_ignore = ["drills", "execution/faults"]


@pytest.fixture(scope="module")
def client():
    """An embedded cluster of two threads."""
    with connected(workers=2) as embedded:
        yield embedded

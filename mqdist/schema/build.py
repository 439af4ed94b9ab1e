"""The name of the installed code, by which stored results and workers are matched to it."""

from mqdist.schema.version import VERSION


def build() -> str:
    return VERSION

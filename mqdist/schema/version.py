"""The versions of the package and of what it stores."""

VERSION = "0.3.0"
STORE_FORMAT = 3

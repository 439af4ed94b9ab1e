"""The versions of the package and of what it stores."""

import time

VERSION = "0.3.0"
STORE_FORMAT = 3

IMPORTED_AT = time.time()  # source that has changed since may not be the source that runs

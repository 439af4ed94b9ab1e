"""Faults for the tests' processes, which import this at start-up from PYTHONPATH.

A fault.json beside a store names a file of that store, and what befalls the process that writes
or deletes it. The product is observed only through Python's audit events.
"""

import fnmatch
import json
import os
import sys
import time

# Where the path stands among each event's arguments.
_PATH = {"open": 0, "os.rename": 1, "os.remove": 0, "shutil.rmtree": 0}


def _hook(event, arguments):
    if event not in _PATH:
        return
    path = str(arguments[_PATH[event]])
    project, inside, name = path.partition("/store/")
    if not inside or not os.path.exists(f"{project}/fault.json"):
        return
    with open(f"{project}/fault.json") as file:
        fault = json.load(file)
    hit = fnmatch.fnmatch(name, fault["pattern"])
    if fault["action"] == "pause" and event != "open" and hit:
        _pause(project)
    elif fault["action"] == "fill" and event == "open" and name.endswith(".partial"):
        if hit:
            _claim(project)
        if os.path.lexists(f"{project}/reached"):
            os.symlink("/dev/full", path)  # from now on, the kernel fails every write with ENOSPC


def _claim(project):
    """Whether this process is the first to get here. The link's target is its id."""
    try:
        os.symlink(str(os.getpid()), f"{project}/reached")
    except FileExistsError:
        return False
    return True


def _pause(project):
    if _claim(project):
        while not os.path.exists(f"{project}/resume"):
            time.sleep(0.02)


sys.addaudithook(_hook)

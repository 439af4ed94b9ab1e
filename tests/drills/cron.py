"""The crontab recipe under a real cron, whose mail is caught in a file."""

import sys
from pathlib import Path

from tests.drills.twins import Twins, sh
from tests.execution.support import RECIPES, started, wait_for


def drill(folder, _):
    twins, mail = Twins(folder), folder / "mail"
    project = twins.struck
    (project.folder / "venv").symlink_to(sys.prefix)
    # Only this namespace sees these, and its cron sees none of the machine's own jobs.
    for private in ("/srv", "/etc/cron.d", "/var/spool/cron/crontabs"):
        sh("mount -t tmpfs -o mode=755 tmpfs", private)
    (folder / "empty").touch()
    sh("mount --bind", folder / "empty", "/etc/crontab")
    Path("/srv/mqdist").symlink_to(project.folder)
    _catch_mail(folder, mail)

    # The recipe as it is, except that it runs every minute.
    recipe = (RECIPES / "nightly/crontab").read_text()
    assert "\n30 2 * * 2-6 " in recipe
    sh("crontab -", input=recipe.replace("\n30 2 * * 2-6 ", "\n* * * * * "))

    def logged(text):
        log = project.folder / "run.log"
        wait_for(lambda: log.exists() and text in log.read_text(), cron)

    with started(["cron", "-f"], folder / "cron.log") as cron:
        logged("Published run")
        twins.assert_caught_up()
        logged("Nothing new")
        assert not mail.exists()
        yield "it published the undisturbed kernels, then found nothing new, and mailed nothing"
        project.configure("colour = 1")
        wait_for(lambda: mail.exists() and "mqdist ended with code 2" in mail.read_text(), cron)
        twins.assert_caught_up()
        yield "a wrong catalog was mailed as code 2"
    sh("umount /usr/sbin")


def _catch_mail(folder, mail):
    """cron has the path of sendmail built in, so a copy of its folder is mounted over it."""
    sh("cp -a /usr/sbin", folder / "sbin")
    (sendmail := folder / "sbin" / "sendmail").unlink(missing_ok=True)
    sendmail.write_text(f"#!/bin/sh\ncat >>{mail}\n")
    sendmail.chmod(0o755)
    sh("mount --bind", folder / "sbin", "/usr/sbin")

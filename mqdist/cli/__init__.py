"""The command line.

Start at `main`, which declares every command and turns errors into exit codes. It imports a
command's module only when that is chosen, so that `--help` stays quick, and calls its `run(args)`.
A command only parses and prints: the work is in `mqdist.jobs`. `terminal` has the log and the
progress bars.
"""

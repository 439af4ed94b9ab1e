"""Follow a page of the manual as a reader would, in the current folder.

    python docs/follow.py docs/tutorial.md

`python` blocks share one namespace, a `toml` block is saved under the name on its first line, and
the `mqdist` lines of an `sh` block are run. A `text` block is what the block before it prints.
"""

import io
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def followed(page: str) -> str:
    """The page, with what was really printed in its `text` blocks."""
    names: dict[str, Any] = {}
    printed = io.StringIO()

    def follow(block: re.Match[str]) -> str:
        nonlocal printed
        language, body = block.groups()
        if language == "text":
            return f"```text\n{printed.getvalue().rstrip()}\n```"
        with redirect_stdout(printed := io.StringIO()):
            if language == "python":
                exec(body, names)
            elif language == "toml":
                Path(body.splitlines()[0].removeprefix("# ")).write_text(body, encoding="utf-8")
            elif language == "sh":
                for line in re.findall(r"^mqdist .*", body, re.MULTILINE):
                    command = [sys.executable, "-m", *shlex.split(line, comments=True)]
                    print(subprocess.check_output(command, encoding="utf-8"), end="")
        return block[0]

    return BLOCK.sub(follow, page)


if __name__ == "__main__":
    print(followed(Path(sys.argv[1]).read_text(encoding="utf-8")))

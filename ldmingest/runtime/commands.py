"""Commands that we tell a user to run. Each must work as it is printed, from any folder."""

import os
import shlex
import shutil
import sys
from datetime import datetime
from functools import cache

#: With these, `watch` ends by itself.
BRIEF_WATCH = ("--count", "5", "--seconds", "60")
_NAME = "ldmingest"
#: Our prose marks a command with backticks, so it must have none of its own. It stands within single quotes.
_BACKTICK = r"""'"$(printf '\140')"'"""


@cache
def _program() -> tuple[str, ...]:
    """With its whole path, if the name alone would find another program or none."""
    ours = os.path.abspath(sys.argv[0]) if sys.argv else ""
    found = shutil.which(_NAME)
    if os.path.basename(ours) == _NAME and os.access(ours, os.X_OK):
        return (_NAME if found and os.path.samefile(found, ours) else ours,)
    is_module = ours.endswith(os.path.join(_NAME, "__main__.py"))
    return (sys.executable, "-m", _NAME) if is_module and not found else (_NAME,)


def shell_command(*words: str) -> str:
    return shlex.join(words).replace("`", _BACKTICK)


def own_command(*words: str) -> str:
    """One that must find the daemon's folders comes from `Origin.command`."""
    return shell_command(*_program(), *words)


def span_flags(since: datetime, until: datetime) -> tuple[str, ...]:
    return "--since", f"{since:%Y-%m-%dT%H:%M:%S}", "--until", f"{until:%Y-%m-%dT%H:%M:%S}"

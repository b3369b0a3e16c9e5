"""Says at the end of a run what was skipped, and how to get it."""

from collections import Counter

_PACKAGES = {"promtool": "prometheus", "systemd-analyze": "systemd", "mosquitto_passwd": "mosquitto", "ps": "procps"}
_PACKAGES |= {"umount": "mount", "setpriv": "util-linux", "unshare": "util-linux"}


def summarise(reports):
    """A line for each reason."""
    reasons = Counter(str(report.longrepr[2]).removeprefix("Skipped: ") for report in reports)
    return [f"{count:4} skipped: {reason}{_how_to_get(reason)}" for reason, count in reasons.most_common()]


def _how_to_get(reason):
    if program := reason.partition("needs the program ")[2]:
        return f"; on Debian: apt install {_PACKAGES.get(program, program)}"
    if "the right to" in reason or "root" in reason:
        return "; run the tests as root"
    return "; see CONTRIBUTING.md"

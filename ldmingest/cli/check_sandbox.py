"""For `check`: the folders of the service's configuration that its unit would not let it use."""

import os
import shlex
import subprocess
from collections.abc import Iterator
from pathlib import Path

from ..config.settings import Config
from ..runtime.systemd import HOME_FOLDERS, TEMPORARY_FOLDERS, how_to_open_sandbox, is_below

_PROPERTIES = "ProtectSystem,ProtectHome,PrivateTmp,ReadWritePaths,StateDirectory,BindPaths"


def read_unit() -> dict[str, str]:
    """Empty where no systemd runs."""
    command = ["systemctl", "show", f"--property={_PROPERTIES}", "ldmingest.service"]
    try:
        shown = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return {}
    return dict(line.split("=", 1) for line in shown.splitlines() if "=" in line)


def outside_sandbox(config: Config, unit: dict[str, str]) -> Iterator[str]:
    if unit.get("ProtectSystem") != "strict" or unit.get("BindPaths"):
        return
    named = [path.lstrip("-+") for path in shlex.split(unit.get("ReadWritePaths", ""))]
    named += [f"/var/lib/{name}" for name in unit.get("StateDirectory", "").split()]
    writable = tuple(os.path.realpath(path) for path in named)
    folders: dict[Path | None, str] = {table.directory: "pqact's directory" for table in config.pqact}
    for folder, name in (folders | {config.state_dir: "state_dir", config.data_dir: "data_dir"}).items():
        if folder is None:
            continue
        if is_below(folder, TEMPORARY_FOLDERS) and unit.get("PrivateTmp") == "yes":
            yield f"{name} {folder}: the service has a /tmp of its own, which is emptied at each stop; choose another"
        elif not is_below(folder, writable) or (is_below(folder, HOME_FOLDERS) and unit.get("ProtectHome") == "yes"):
            yield f"{name} {folder}: systemd does not let the service write there; {how_to_open_sandbox(folder)}"

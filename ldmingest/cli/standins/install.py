"""`ldm-tools`: writes the stand-ins."""

import json
import os
import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...config.guest import with_folders_state
from ...config.ldmd.site import find_site
from ...config.load import Loaded
from ...errors import Error
from ...sources.inserting import make_state_dir
from ...store.takeover import read_takeover
from ..common import add_config_flags, add_ldmd_conf_flag, config_file
from ..loading import load_config
from . import MARK, STAND_INS, is_stand_in
from .target import Target, changed_at

#: What is added to the name of a program that a stand-in replaces.
_KEPT = ".ldm"


def add_ldm_tools_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "directory", metavar="DIR", type=Path, help="where the stand-ins go; scripts must find them there"
    )
    add_config_flags(parser)
    add_ldmd_conf_flag(parser)
    way = parser.add_mutually_exclusive_group()
    way.add_argument("--replace", action="store_true", help=f"take the place of LDM's own, which stay as NAME{_KEPT}")
    way.add_argument("--restore", action="store_true", help="remove the stand-ins, and put LDM's own programs back")


def ldm_tools(arguments: Namespace) -> None:
    files = [arguments.directory / name for name in STAND_INS]
    if arguments.restore:
        return _restore(files)
    loaded = load_config(arguments)
    target = _target(arguments, loaded)
    others = [file for file in files if os.path.lexists(file) and not is_stand_in(file)]
    for file in others:
        if not arguments.replace:
            cure = (
                f"once LDM has stopped, add --replace, which keeps it as {file.name}{_KEPT}; or choose another folder"
            )
            raise Error(f"{file} is there already", cure)
        if os.path.lexists(_kept(file)):
            raise Error(f"{file} cannot be kept, because {_kept(file)} is there too", "move one of them away")
    make_state_dir(target.state_dir)
    arguments.directory.mkdir(parents=True, exist_ok=True)
    for file in files:
        new = file.with_name(f".{file.name}.new")
        new.write_bytes(os.fsencode(_script(file.name, target)))
        new.chmod(0o755)
        if file in others:
            os.link(file, _kept(file), follow_symlinks=False)  # so that the name is never missing
        new.rename(file)
        print(f"wrote {file}" + (f"; LDM's own is now {_kept(file).name}" if file in others else ""))
    if not (loaded.config.takes_inserts or loaded.config.server):
        print("warning: this daemon has no queue for them; set always = true under [queue]", file=sys.stderr)
    return None


def _kept(file: Path) -> Path:
    return file.with_name(file.name + _KEPT)


def _target(arguments: Namespace, loaded: Loaded) -> Target:
    config = with_folders_state(loaded)
    files = [str(file.absolute()) for file in (config_file(arguments), arguments.ldmd_conf) if file]
    site = find_site(config)
    queues = [str(site.queue)] if site and site.registry.text("queue/path") else []
    if taken := read_takeover(config.state_path):
        queues.append(taken.ldm_queue)
    host = site.host if site else ""
    changes = {file: changed_at(file) for file in files}
    return Target(list(loaded.config.origin.flags), str(config.state_path), changes, queues, host)


def _script(name: str, target: Target) -> str:
    """The caller's PYTHON variables are meant for its own Python. Without `site`, pqinsert starts in half the time."""
    package_folder = Path(__file__).parents[3]
    code = f"import sys; sys.path.append({str(package_folder)!r}); from {__package__}.target import main; main()"
    python = [sys.executable, "-EPS" if name == "pqinsert" else "-EP", "-c", code]
    return f'#!/bin/sh\n{MARK}\nexec {shlex.join([*python, name, json.dumps(target._asdict())])} "$@"\n'


def _restore(files: list[Path]) -> None:
    stand_ins = list(filter(is_stand_in, files))
    for file in stand_ins:
        if os.path.lexists(_kept(file)):
            _kept(file).rename(file)
            print(f"put LDM's own {file} back")
        else:
            file.unlink()
            print(f"removed {file}")
    if not stand_ins:
        print(f"there are no stand-ins in {files[0].parent}")

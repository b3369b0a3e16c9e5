"""A site that takes text products and no radar data."""

import json
import re
import shlex
import time

from ldmingest.ldm.feedtypes import parse_feedtype

from .processes import eventually
from .radar import Item

#: It appends its input to `decoded`, unless the file `broken` is there.
DECODER = """#!/bin/sh
test -e ../broken && { echo warming up >&2; echo "cannot open the table: $AWS_SECRET_ACCESS_KEY" >&2; exit 1; }
cat >>decoded
"""


def product(identifier, feed="IDS", age=0.0):
    return Item(identifier, f"{identifier}\n".encode(), parse_feedtype(feed), time.time() - age)


def bulletins(numbers):
    return [product(f"SAUS{n:04} KWBC") for n in numbers]


def request(upstream, feed="ANY", more=""):
    return f'[[upstream]]\naddress = "{upstream.address}"\nfeed = "{feed}"\n{more}\n'


def write_table(launch, *entries, name="pqact.conf", settings=""):
    """With ` | ` for its tabs. Return the section that runs it."""
    (launch.folder / name).write_text("".join(entry.replace(" | ", "\t") + "\n" for entry in entries))
    return f'[[pqact]]\nfile = "{name}"\n{settings}\n'


def write_program(launch, text=DECODER, name="decoder"):
    (launch.folder / name).write_text(text)
    (launch.folder / name).chmod(0o755)
    return launch.folder / name


def entries_of(daemon):
    return {entry["entry"]: entry for table in daemon.json("api/status")["pqact"] for entry in table["entries"]}


def wait_for_entry(daemon, label, **wanted):
    return eventually(lambda: wanted.items() <= (entry := entries_of(daemon)[label]).items() and entry)


def lines_in(launch, name):
    return launch.files().get(name, b"").decode().splitlines()


def status_text(launch, daemon):
    return launch.run("status", "--http", daemon.http_address, env={"COLUMNS": "100"}).stdout


def printed_command(text):
    """Its words after `ldmingest`."""
    return shlex.split(re.search("`[^`]*ldmingest (rerun .*?)`", text)[1])


def why(launch, *arguments):
    return json.loads(launch.run("why", "-c", "config.toml", "--json", *arguments).stdout)

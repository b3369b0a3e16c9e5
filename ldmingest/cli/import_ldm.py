"""`import-ldm`: prints an ldmd.conf as our configuration."""

import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from ..config.ldmd.loading import HomeGuard, explain, home_guard
from ..config.ldmd.summary import sum_up
from ..config.ldmd.translation import Table, Translation, translate
from ..config.load import Override, load
from ..errors import ConfigError
from ..runtime.logformat import printable


def add_import_ldm_flags(parser: ArgumentParser) -> None:
    parser.add_argument("ldmd_conf", metavar="LDMD_CONF", type=Path, help="the file to read; it is not changed")


def import_ldm(arguments: Namespace) -> None:
    file: Path = arguments.ldmd_conf
    translation = translate(file)
    for note in translation.notes:
        print(f"warning: {printable(note)}", file=sys.stderr)
    document = translation.document()
    if not document:
        raise ConfigError(f"{file}: has no REQUEST, ALLOW, ACCEPT, pqact or rtstats, so nothing carries over")
    if translation.data_dir:
        document = {"data_dir": str(translation.data_dir)} | document
    config = load(None, {}, [Override((name,), value, str(file)) for name, value in document.items()]).config
    guard = home_guard(translation, config, frozenset())
    summary = sum_up(translation)
    if guard is not HomeGuard.NOT_NEEDED:
        summary.insert(0, f"warning: {explain(guard, config.data_dir)}")
    print(_comment(f"Translated from {file}.", *translation.notes, *summary))
    print(*_sections(translation, document, guard), sep="\n", end="")
    print(*map(printable, summary), sep="\n", file=sys.stderr)


def _sections(translation: Translation, document: Table, guard: HomeGuard) -> Iterator[str]:
    if "data_dir" in document:
        yield tomli_w.dumps({"data_dir": document["data_dir"]})
    else:
        yield _comment("No registry.xml beside it names LDM's data directory; set data_dir to that.")
    for name, section in document.items():
        if name != "data_dir":
            yield from _tables(name, section)
    if guard is HomeGuard.ASSEMBLY_OFF:
        yield _comment("To have whole volumes, set [retention] first, and then take this out.").rstrip()
        yield from _tables("assembly", {"enabled": False})
    yield _offer("Volumes are kept for ever, unless you set a limit.", "retention", {"max_age": "7d"})
    if translation.scour:
        yield _offer("This removes files. `ldmingest check` shows which would go.", "scour", translation.scour)
    if translation.queue:
        yield _offer("The size of LDM's queue, should you prefer it to the default.", "queue", translation.queue)


def _tables(name: str, section: Table | list[Table]) -> Iterator[str]:
    if isinstance(section, list):
        yield from (f"[[{name}]]\n{tomli_w.dumps(table)}" for table in section)
        return
    yield f"[{name}]\n" + tomli_w.dumps({key: value for key, value in section.items() if not isinstance(value, list)})
    for key, value in section.items():
        if isinstance(value, list):
            yield from _tables(f"{name}.{key}", value)


def _offer(reason: str, name: str, table: Table) -> str:
    return _comment(reason) + textwrap.indent("".join(_tables(name, table)), "# ")


def _comment(*lines: str) -> str:
    return "".join(f"# {printable(line)}\n" for line in lines)

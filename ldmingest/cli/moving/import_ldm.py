"""`import-ldm`: prints an ldmd.conf as our configuration."""

import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path

import tomli_w

from ...config.ldmd.loading import HomeGuard, explain, home_guard
from ...config.ldmd.translation import Table, Translation, translate
from ...config.load import Override, load
from ...errors import ConfigError
from ...runtime.logformat import printable
from .survey import Survey, judge_by_service_path


def add_import_ldm_flags(parser: ArgumentParser) -> None:
    parser.add_argument("ldmd_conf", metavar="LDMD_CONF", type=Path, help="the file to read; it is not changed")


def import_ldm(arguments: Namespace) -> None:
    file: Path = arguments.ldmd_conf
    translation = translate(file)
    document = translation.document()
    if not document:
        cause = f"{file}: has no REQUEST, ALLOW, ACCEPT, pqact or rtstats, so nothing carries over"
        raise ConfigError("\n".join([*translation.notes, cause]))
    if translation.data_dir:
        document = {"data_dir": str(translation.data_dir)} | document
    config = load(None, {}, [Override((name,), value, str(file)) for name, value in document.items()]).config
    guard = home_guard(translation, config, frozenset())
    judge_by_service_path(translation.site, {})
    survey = Survey(config, translation.site, translation)
    survey.read_tables()
    notes = list(dict.fromkeys([*translation.notes, *survey.warnings]))
    for note in notes:
        print(f"warning: {printable(note)}", file=sys.stderr)
    summary = survey.sum_up()
    if guard is not HomeGuard.NOT_NEEDED:
        summary.insert(0, f"warning: {explain(guard, config.data_dir)}")
    parts = [_comment(f"Translated from {file}.", *notes, *summary), *_sections(translation, document, guard)]
    sys.stdout.buffer.write("\n".join(parts).encode(errors="surrogateescape"))  # TOML is UTF-8 in any locale
    sys.stdout.flush()
    print(*map(printable, summary), sep="\n", file=sys.stderr)


def _sections(translation: Translation, document: Table, guard: HomeGuard) -> Iterator[str]:
    if "data_dir" in document:
        yield tomli_w.dumps({"data_dir": document["data_dir"]})
    else:
        yield _comment("No registry.xml beside it names LDM's data directory; set data_dir to that.")
    for name, section in document.items():
        if name != "data_dir":
            yield from _tables(name, section, translation.comments)
    if translation.other_comments:
        yield _sites_comments(translation.other_comments)
    if guard is HomeGuard.ASSEMBLY_OFF:
        yield _comment("To have whole volumes, set [retention] first, and then take this out.").rstrip()
        yield from _tables("assembly", {"enabled": False})
    yield _offer("Volumes are kept for ever, unless you set a limit.", "retention", {"max_age": "7d"})
    if translation.scour:
        yield _offer("This removes files. `ldmingest check` shows which would go.", "scour", translation.scour)


def _tables(name: str, section: Table | list[Table], comments: Mapping[int, list[str]] = {}) -> Iterator[str]:
    if isinstance(section, list):
        for table in section:
            yield f"{_sites_comments(comments.get(id(table), []))}[[{name}]]\n{tomli_w.dumps(table)}"
        return
    keys = {key: value for key, value in section.items() if not isinstance(value, list)}
    yield f"{_sites_comments(comments.get(id(section), []))}[{name}]\n{tomli_w.dumps(keys)}"
    for key, value in section.items():
        if isinstance(value, list):
            yield from _tables(f"{name}.{key}", value, comments)


def _sites_comments(lines: list[str]) -> str:
    return "".join(f"#{printable(line.expandtabs().rstrip())}\n" for line in lines)


def _offer(reason: str, name: str, table: Table) -> str:
    return _comment(reason) + textwrap.indent("".join(_tables(name, table)), "# ")


def _comment(*lines: str) -> str:
    return "".join(f"# {printable(line)}\n" for line in lines)

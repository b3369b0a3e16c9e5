"""The flags of `check` and `import-ldm`."""

from pathlib import Path

from .common import AddCommand, add_site_flags, add_source_flags


def add_commands(command: AddCommand) -> None:
    check = command("check", "check.check", "validate a configuration and all that it names")
    add_site_flags(check)
    add_source_flags(check)
    check.add_argument("--match", metavar="IDENT", help="show what each pqact entry would do with it")
    check.add_argument("--feed", default="ANY", help="the feedtype for --match (default: every entry's own)")
    check.add_argument("--list-scoured", action="store_true", help="name every file that scour would remove now")

    imported = command("import-ldm", "import_ldm.import_ldm", "print an ldmd.conf as our configuration")
    imported.add_argument("ldmd_conf", metavar="LDMD_CONF", type=Path)

"""The flags of `check` and `import-ldm`."""

from pathlib import Path

from .common import AddCommand, add_site_flags, add_source_flags


def add_commands(command: AddCommand) -> None:
    check = command("check", "check.check", "look for mistakes in a configuration and the files that it names")
    add_site_flags(check)
    add_source_flags(check)
    check.add_argument(
        "--match", metavar="IDENT", help="show what each pqact rule would do with the product of this name"
    )
    check.add_argument("--feed", default="ANY", help="that product's feed (default: every rule's own)")
    check.add_argument("--list-scoured", action="store_true", help="name every file that scour would remove now")

    imported = command("import-ldm", "import_ldm.import_ldm", "turn LDM's ldmd.conf into a configuration for ldmingest")
    imported.add_argument("ldmd_conf", metavar="LDMD_CONF", type=Path, help="the file to read; it is not changed")

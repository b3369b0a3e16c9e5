"""The flags of `fetch`."""

from .common import AddCommand, add_config_flags, add_sites_flag


def add_commands(command: AddCommand) -> None:
    fetch = command("fetch", "fetch.command.fetch", "download past volumes from the public archive, with no account")
    fetch.epilog = 'For example: ldmingest fetch --sites KTLX --since "2013-05-20 19:30" --until "2013-05-20 20:30"'
    add_sites_flag(fetch, "the radars (default: those of the configuration)")
    fetch.add_argument(
        "--since", metavar="T", required=True, help="UTC: 2026-05-20T18:00, 20260520_1800, yesterday, 2h"
    )
    fetch.add_argument("--until", metavar="T", help="the last time at which a volume may begin (default: now)")
    fetch.add_argument("--dry-run", action="store_true", help="list the files and their total size, and fetch none")
    add_config_flags(fetch)
    fetch.add_argument("--layout", help="icd, aws, thredds, gr or a template (default: icd)")
    fetch.add_argument("--no-extras", action="store_true", help="leave out the side files with model data")
    fetch.add_argument("--parallel", metavar="N", default="6", help="downloads at a time (default: 6)")

"""The flags that several commands share."""

import argparse
from pathlib import Path
from typing import Protocol


class AddCommand(Protocol):
    def __call__(self, name: str, handler: str, text: str) -> argparse.ArgumentParser:
        """`handler` is a function's path below `ldmingest.cli`."""


def add_sites_flag(
    parser: argparse.ArgumentParser, text: str = "only these radars, by their four-letter names (default: all)"
) -> None:
    """`arguments.sites` is None, or a list whose items may each name several."""
    parser.add_argument("--sites", "--site", metavar="KTLX,KFWS", action="append", help=text)


def add_config_flags(parser: argparse.ArgumentParser, data_default: str = "data") -> None:
    parser.add_argument("-c", "--config", metavar="FILE", type=Path, help="read the settings from this TOML file")
    parser.add_argument("--data-dir", metavar="DIR", help=f"where volumes go (default: {data_default})")
    parser.add_argument(
        "--state-dir", metavar="DIR", help="where unfinished work is kept (default: .ldmingest in the data directory)"
    )


def add_http_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--http", metavar="ADDR:PORT", help='the address of the status page (default: 127.0.0.1:9388); "" for none'
    )


def add_site_flags(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    add_http_flag(parser)
    add_sites_flag(parser)
    parser.add_argument(
        "--layout",
        help="how files are named: icd (KTLX/20260101154351.raw, the default), aws, thredds, gr or a template",
    )
    parser.add_argument(
        "--pqact", metavar="FILE", action="append", help="also follow the pqact rules in this file; may be repeated"
    )


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--upstream", metavar="HOST[:PORT]", action="append", help="receive from this LDM server; may be repeated"
    )
    parser.add_argument(
        "--bucket", action="store_true", help="receive from the public bucket, with no account; needs --sites"
    )
    parser.add_argument("--ldmd-conf", metavar="FILE", type=Path, help="do what the ldmd.conf of an existing LDM says")

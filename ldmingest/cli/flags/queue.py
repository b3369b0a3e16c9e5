"""The flags of `queue` and `insert`."""

from .common import AddCommand, add_config_flags


def add_commands(command: AddCommand) -> None:
    queue = command("queue", "queue.queue", "say how full the product queue is, or list or print its products")
    add_config_flags(queue)
    output = queue.add_mutually_exclusive_group()
    output.add_argument("--list", action="store_true", help="print a line for each product")
    output.add_argument("--cat", action="store_true", help="write the products' data to standard output")
    queue.add_argument("-f", "--feed", help="only products of this feed, such as NEXRAD2 or 'IDS|DDPLUS'")
    queue.add_argument("-p", "--pattern", help="only identifiers that fit this POSIX extended regular expression")
    queue.add_argument("--since", metavar="T", help="only products inserted from this UTC time, or this long ago (10m)")
    queue.add_argument("--json", action="store_true", help="print JSON; with --list, one object on each line")

    insert = command("insert", "insert.insert", "hand files to the running daemon, or to another LDM, as products")
    add_config_flags(insert)
    insert.add_argument("files", metavar="FILE", nargs="*", help="one product each (default: standard input)")
    insert.add_argument("-f", "--feed", default="EXP", help="their feed (default: EXP)")
    insert.add_argument("-p", "--id", metavar="ID", help="the identifier (default: the path); several files get ID.N")
    insert.add_argument("-s", "--sequence", metavar="N", default="0", help="the first sequence number (default: 0)")
    insert.add_argument(
        "-i", "--sign-id", action="store_true", help="tell duplicates by their identifier, and not by their data"
    )
    insert.add_argument("--to", metavar="HOST[:PORT]", help="push them to that LDM, as ldmsend does")
    insert.add_argument("--timeout", default="60", help="with --to, how long it may stay silent (default: 60 s)")

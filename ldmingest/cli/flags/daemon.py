"""The flags of the commands that run the daemon or ask it something."""

from .common import AddCommand, add_config_flags, add_http_flag, add_site_flags, add_source_flags


def add_commands(command: AddCommand) -> None:
    run = command("run", "serve.run", "receive radar data and write whole volumes, until stopped")
    add_site_flags(run)
    add_source_flags(run)

    demo = command("demo", "serve.demo", "run on simulated radars; needs no network and no data")
    add_config_flags(demo, data_default="demo-data")
    add_http_flag(demo)
    demo.add_argument("--seconds", metavar="N", help="stop after this long (default: run until Ctrl-C)")

    add_site_flags(
        command("pipe", "serve.pipe", "like run, but fed on standard input by an LDM's pqact (PIPE -metadata)")
    )

    status = command("status", "status.status", "show what the running daemon is doing, and any problems")
    add_config_flags(status)
    add_http_flag(status)
    status.add_argument("--alive", action="store_true", help="print nothing; succeed if it answers, ready or not")
    status.add_argument("--json", action="store_true", help="print JSON")

    add_config_flags(command("reload", "reload.reload", "have the running daemon read its configuration again"))

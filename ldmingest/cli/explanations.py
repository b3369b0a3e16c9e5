"""What `--help` adds for a newcomer: examples, and the meaning of each special word that it has used."""

import re

INTRODUCTION = (
    "Receives data from the NEXRAD weather radars as they scan, and writes each scan as one file that radar "
    "programs can open. It can also stand in for an LDM."
)

#: By command; "" is `ldmingest` itself.
EXAMPLES = {
    "": [
        ("see it work, with no network", "demo"),
        ("live data of one radar, with no account", "run --bucket --sites KTLX"),
        ("past data by place and time", 'fetch --near "Moore, OK" --at "2013-05-20 15:10 CDT"'),
        ("learn about one command", "run --help"),
    ],
    "run": [
        ("one radar, from the public bucket", "run --bucket --sites KTLX"),
        ("every radar, from an LDM that allows this machine", "run --upstream ldm.example.edu"),
    ],
    "demo": [("run for half a minute", "demo --seconds 30")],
    "status": [("ask the daemon that runs this file", "status -c ldmingest.toml")],
    "reload": [("after editing the file", "reload -c ldmingest.toml")],
    "volumes": [("what one radar sent in the last two hours", "volumes --site KTLX --since 2h")],
    "fetch": [
        ("one volume", 'fetch --near "Moore, OK" --at "2013-05-20 15:10 CDT"'),
        ("a day, thinned", "fetch --sites KTLX --since 2013-05-20 --until 2013-05-21 --every 30m"),
    ],
    "search": [("what there is of the last two hours", "search --sites KTLX --since 2h")],
    "sites": [("the radars nearest to an airport", "sites --near KMSP")],
    "inspect": [
        ("describe a file, and draw it", "inspect data/KTLX/20260101154351.raw --picture"),
        ("a loop for a talk", "inspect data/KTLX --picture loop.gif"),
    ],
    "replay": [("serve the demo's files to `run --upstream 127.0.0.1:3880`", "replay demo-data/SIM1")],
    "check": [("find mistakes before you start or reload", "check -c ldmingest.toml")],
    "import-ldm": [("move over from LDM", "import-ldm ~/etc/ldmd.conf >ldmingest.toml")],
    "ldm-tools": [("once LDM has stopped", "ldm-tools ~/bin --replace -c ldmingest.toml")],
    "take-over": [("once LDM has stopped", "take-over -c ldmingest.toml --ldmd-conf ~/etc/ldmd.conf")],
    "hand-back": [("once ldmingest has stopped", "hand-back -c ldmingest.toml")],
    "ping": [("can this machine reach it?", "ping ldm.example.edu")],
    "watch": [("does it send this radar?", "watch ldm.example.edu --site KTLX --count 5")],
    "queue": [("what came in the last ten minutes", "queue --list --since 10m"), ("watch them come", "queue --follow")],
    "insert": [("send a file under a name of your choice", "insert --id notes/today notes.txt")],
    "why": [("where did this bulletin go?", "why '^FXUS61 KOKX'")],
    "rerun": [
        ("after mending a decoder", "rerun --failed"),
        ("the last 20 minutes through one pqact entry", "rerun --entry pqact.conf:12 --since 20m"),
        ("a day of volumes to the outputs", "rerun --since yesterday"),
    ],
    "completion": [("try it in this bash", "completion bash >completion.sh && . ./completion.sh")],
}

_WORDS = {
    "volume": "one whole scan of the sky by one radar, kept as one file",
    "record": "a few seconds of a volume; a radar sends each as it is ready",
    "sweep": "one turn of the antenna; a volume has several",
    "hole": "a record that has not come",
    "Level II": "the radars' measurements at full detail, and their file format",
    "daemon": "the ldmingest that keeps running, as `ldmingest run` does",
    "LDM": "Unidata's Local Data Manager, which passes weather data from server to server",
    "upstream": "an LDM server that sends data to this machine",
    "bucket": "public storage at Amazon S3, which holds the same data",
    "product": "one piece of data, such as a record, with a name: its identifier",
    "feed": "a family of data in LDM; NEXRAD2 is Level II",
    "queue": "the store of recent products, from which they are handed on",
    "pqact": "a table of rules that save products or give them to programs",
    "scour": "a table of rules that delete old files",
    "ldmd.conf": "the main configuration file of LDM",
    "ledger": "the database in which ldmingest notes each volume",
    "output": "a program, upload or message that each new volume sets off",
}


def words_used_in(text: str) -> dict[str, str]:
    text = " ".join(text.split()).replace("standard output", "").replace("its identifier", "")
    return {word: meaning for word, meaning in _WORDS.items() if re.search(rf"\b{re.escape(word)}s?\b", text)}

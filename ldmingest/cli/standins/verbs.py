"""The verbs of ldmadmin."""

#: What the stand-in does for each.
VERBS = {
    "start": "start the daemon",
    "stop": "stop it",
    "restart": "stop it and start it",
    "isrunning": "exit 0 if it runs, and 1 if not",
    "check": "exit 2 if it does not run, 3 if the clock is in doubt, 4 if nothing comes, 5 if the queue is too small",
    "checkinsertion": "exit 1 if nothing has come lately",
    "vetqueuesize": "exit 2 if the queue holds less than the registry's max-latency",
    "queuecheck": "read the whole queue, and exit 1 if a product is damaged",
    "clean": "exit 1 if the daemon runs; a crash leaves nothing that has to be removed",
    "watch": "[-f FEED] [-p PATTERN]: show each product as it comes",
    "pqactcheck": "[-p FILE] [LDMD_CONF]: look for mistakes in the pqact tables",
    "pqactHUP": "have the daemon read its configuration again",
    "scour": "[-d]: remove old files now, as scour.conf says",
    "newlog": "[-n COUNT] [-l FILE]: rotate the log file",
    "log": "page through the log",
    "tail": "follow the log",
    "printmetrics": "print a line of figures",
    "addmetrics": "add that line to the metrics file",
    "newmetrics": "rotate the metrics file",
    "config": "print the main settings",
    "usage": "print this",
}
_NO_QUEUE_FILE = "ldmingest makes and mends its queue by itself; its size is max_size under [queue]"
_NO_PQSURF = "pqsurf does not work with ldmingest"
#: Why each has no meaning here.
MEANINGLESS_VERBS = {
    "mkqueue": _NO_QUEUE_FILE,
    "delqueue": _NO_QUEUE_FILE,
    "mksurfqueue": _NO_PQSURF,
    "delsurfqueue": _NO_PQSURF,
    "checktime": "ldmingest asks no time server; use `timedatectl` or `chronyc tracking`",
    "plotmetrics": "run LDM's plotMetrics on the metrics file, or see the status page",
    "showsettings": "use `ldmadmin config` or `ldmingest check`",
    "updategempaktables": "run LDM's updateGempakTables",
}

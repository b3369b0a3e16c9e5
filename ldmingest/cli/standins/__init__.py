"""Stand-ins for the programs of LDM that scripts and cron jobs call, with LDM's flags, output and exit statuses.

`install` writes a small script for each, which names its daemon by a `target`. `pqinsert` is one program, `readers` has
`pqcat` and `pqmon`, and `ldmadmin` has its `verbs`, with `daemon` and `metrics` to help. All of them write an `ldmlog`.
"""

import os

#: The module of each. It has a function of that name, which takes the target and the arguments.
STAND_INS = {"pqinsert": "pqinsert", "ldmadmin": "ldmadmin", "pqcat": "readers", "pqmon": "readers"}
#: The second line of each script.
MARK = "# A stand-in for one of LDM's programs, written by `ldmingest ldm-tools`."


def is_stand_in(file: str | os.PathLike[str]) -> bool:
    try:
        with open(file, "rb") as opened:
            return MARK.encode() in opened.read(200)
    except OSError:
        return False

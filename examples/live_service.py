"""A small live service. It gets every lowest sweep of some radars, however often it is stopped and started.

Usage: python examples/live_service.py SOURCE SITE...

SOURCE is an LDM's address, or the URL of a running ldmingest. For the public bucket, pass bucket=True in its place.
The whole volumes pile up in ./radar, so remove the old ones now and then.
"""

import sys

import ldmingest

if len(sys.argv) < 3:
    sys.exit(__doc__)
source, *sites = sys.argv[1:]
for sweep in ldmingest.sweeps(source, sites=sites, lowest=True, data_dir="radar", resume="nowcast"):
    # Your work goes here, such as sweep.to_pyart(). If the program ends meanwhile, this sweep comes again.
    print(sweep.site, sweep.started.isoformat(), ",".join(sweep.moments), sweep.path.stat().st_size, flush=True)
    sweep.path.unlink()

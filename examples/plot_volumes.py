"""Draws the lowest sweep of each new volume. Needs the plot extra.

Usage: python examples/plot_volumes.py HOST[:PORT] SITE
"""

import sys

import pyart
from matplotlib.figure import Figure

import ldmingest


def draw(volume: ldmingest.Volume) -> None:
    radar = volume.to_pyart(scans=[0])
    figure = Figure(figsize=(8, 7))
    pyart.graph.RadarDisplay(radar).plot_ppi("reflectivity", vmin=-10, vmax=75, ax=figure.subplots(), fig=figure)
    name = f"{volume.site}_{volume.time:%Y%m%d_%H%M%S}.png"
    figure.savefig(name)
    print(name, flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    for new_volume in ldmingest.volumes(sys.argv[1], sites=[sys.argv[2]]):
        draw(new_volume)

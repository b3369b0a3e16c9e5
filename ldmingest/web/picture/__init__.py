"""Pictures of reflectivity. NumPy and Pillow are loaded only where the drawing is done.

Begin with `making`, which fills an order: `volume` and `radials` decode only what is needed, `sweeps` finds the lowest
sweep, `raster` lays out its gates, and `drawing` adds the rings, words and scale. `worker` is the process that does
this for the daemon, which asks `gallery`, the cache, which sends `orders` through `painter`.
"""

"""Pictures of reflectivity. The daemon imports only `orders`; NumPy and Pillow are loaded where the drawing is done."""

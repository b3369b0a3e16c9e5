"""Takes an LDM site's `ldmd.conf` and `registry.xml` over into our settings.

`syntax` and `registry` read the two files, and `translation` turns them into tables like those of our TOML file.
`loading` lays these over the rest of the configuration for `--ldmd-conf`. `site` knows where LDM's other files are.
"""

from .translation import translate

__all__ = ["translate"]

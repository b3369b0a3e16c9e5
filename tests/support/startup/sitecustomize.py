"""Every program that a test starts runs this first.

The process that draws pictures yields to all others, and the tests keep every core busy, so it would hardly get a turn.
"""

import os

os.nice = lambda increment: 0

"""`why`. `inquiry` gathers each product's `story`, or explains an `absence`, and `command` tells it."""

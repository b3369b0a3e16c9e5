"""`rerun`. `command` reads its flags, `volumes` is for the outputs, and `products` for pqact. `reach` serves both."""

"""The daemon as a whole: how its parts are wired together, started, reloaded and stopped."""

"""The HTTP side: metrics, health, the status page, the JSON API and the data."""

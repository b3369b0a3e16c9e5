"""What a daemon's queue holds."""

from ldmingest.store.queue import ProductQueue


def entries_of(queue):
    cursor, found = queue.cursor(0), []
    while entries := cursor.read_now():
        found += entries
    return found


def queued(launch):
    """The info of each product."""
    return [entry.info for entry in entries_of(ProductQueue.look(str(launch.data / ".ldmingest/queue")))]

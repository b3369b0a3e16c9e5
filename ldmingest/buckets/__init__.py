"""The two public buckets: anonymous S3 access, and what is fetched from the archive."""

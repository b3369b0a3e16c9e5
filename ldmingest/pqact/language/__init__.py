"""The language of `pqact.conf`: parsing, argument templates, safety rules and lint."""

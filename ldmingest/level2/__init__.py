"""The NEXRAD Level II format. Only `files` does any I/O.

On the feed, a volume travels as `records`, each named by one of the `keys`. A record holds `messages`, from which
`scan` pieces the sweeps together; `ltr` decodes one rare message. `assembly` has the rules that make volumes of them.

In an archive, a volume is a file. `files` finds it and `wrapping` unpacks it. Its `outline` is records or, in old
years, bare `frames`. `inspection` reads it through, `salvage` keeps what a reader can use, and `cutting` makes records
of that again, with their `numbering`. `mending` shapes a copy with holes for other readers, and `building` makes
messages. `stations` knows where the radars are, and `places` where people mean.
"""

"""A product's origin, which each receiver rewrites to say who made the product and who passed it on."""

from .product import Info, Product

_VIA = "_v_"
_MAX_ORIGIN = 64


def received_from(product: Product, sender: str) -> Product:
    """The product as LDM would store it, with the origin `first_v_sender`.

    `sender` is the upstream's host as the request spells it, or the name or address of a host that pushed.
    """
    seconds, microseconds, signature, origin, feedtype, sequence, identifier, size = product.info
    origin = f"{origin.partition(_VIA)[0]}{_VIA}{sender}"[:_MAX_ORIGIN]
    # `_replace` takes three times as long, and this runs for every product.
    return Product(Info(seconds, microseconds, signature, origin, feedtype, sequence, identifier, size), product.data)

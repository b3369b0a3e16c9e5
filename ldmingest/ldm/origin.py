"""A product's origin, which each receiver rewrites to say who made the product and who passed it on."""

from .product import Product

_VIA = "_v_"
_MAX_ORIGIN = 64


def received_from(product: Product, sender: str) -> Product:
    """The product as LDM would store it, with the origin `first_v_sender`.

    `sender` is the upstream's host as the request spells it, or the name or address of a host that pushed.
    """
    first = product.info.origin.partition(_VIA)[0]
    return Product(product.info._replace(origin=f"{first}{_VIA}{sender}"[:_MAX_ORIGIN]), product.data)

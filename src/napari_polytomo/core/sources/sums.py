"""The compiled loop behind `view.spot_products`."""

from ..base.arrays import Array
from ..base.compiled import compiled


@compiled
def add_products(
    total: Array, down: Array, across: Array, terms: Array, factors: Array, weight: float
) -> None:
    """Add the inner products of separable terms to those of the derivatives that they make up.

    `down` and `across` hold the profiles' inner products, and the rows of `terms` each term's
    profile down, its profile across and its derivative.
    """
    for one in range(terms.shape[1]):
        tall, wide, out = down[terms[0, one]], across[terms[1, one]], total[terms[2, one]]
        factor = weight * factors[one]
        for other in range(terms.shape[1]):
            product = tall[terms[0, other]] * wide[terms[1, other]]
            out[terms[2, other]] += factor * factors[other] * product

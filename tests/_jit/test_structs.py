import numpy as np
import pytest

from pathmi_xr._jit.cache import kernel
from pathmi_xr._jit.structs import RealMatrix, Reals, Struct

pytestmark = pytest.mark.quick


class Item(Struct):
    weight: float
    used: bool = False
    table: RealMatrix


class Basket(Struct):
    items: tuple[Item, ...]
    offset: int
    out: Reals


@kernel
def weigh(basket):
    for item in basket.items:
        if not item.used:
            basket.out[0] += item.weight * item.table[1, 2] + basket.offset
        item.used = True
    return len(basket.items) + basket.items[0].table.shape[1]


@pytest.mark.parametrize("count", [1, 4])
def test_one_kernel_takes_any_number_of_structs_by_reference(count):
    items = tuple(Item(weight=i + 0.5, table=np.arange(6.0).reshape(2, 3)) for i in range(count))
    basket = Basket(items=items, offset=-1, out=np.zeros(1))
    assert weigh(basket) == weigh(basket) == count + 3
    assert basket.out[0] == 2.5 * count**2 - count and len(weigh.signatures) == 1


@pytest.mark.parametrize("table", [np.zeros(6), np.zeros((2, 3), int), np.zeros((3, 2)).T])
def test_an_array_of_another_shape_in_memory_is_refused(table):
    with pytest.raises(TypeError, match=r"Item\.table"):
        Item(weight=1, table=table)

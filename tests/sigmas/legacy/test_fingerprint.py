from functools import partial

import pytest
import torch

from optimized_sigmas.sigmas.legacy.fingerprint import fingerprint


def weights(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def rescale(multiplier):
    return lambda x: x * multiplier


class Adapter:
    def __init__(self, seed):
        self.weights, self.owner = (weights(seed, 64, 4), None), self

    def __call__(self, x):
        return x


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {"layer": weights(n, 300, 300)},
        lambda n: weights(n, 64, 64, 3, 3).bfloat16(),
        lambda n: weights(n, 300, 300).to(torch.float8_e4m3fn),
        lambda n: torch.nn.Parameter(weights(n, 9000)),
        lambda n: [(0.5 + n, weights(0, 4, 4))],
        lambda n: {"patches": [rescale(n)]},
        lambda n: partial(pow, exp=n),
        lambda n: Adapter(n),
        lambda n: Adapter(n).__call__,
    ],
)
def test_equal_parts_agree_and_changed_ones_do_not(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_the_layout_and_order_of_loading_do_not_matter():
    kernel = weights(0, 64, 64, 3, 3).half()
    moved = kernel.float().contiguous(memory_format=torch.channels_last)
    assert fingerprint({"a": kernel, "b": 1}) == fingerprint({"b": 1, "a": moved})


def test_a_huge_tensor_is_only_sampled():
    terabytes = weights(0, 1, 1 << 20).expand(1 << 20, -1)
    assert fingerprint(terabytes) != fingerprint(terabytes.T)


def test_a_patchs_running_state_does_not_change_it():
    def momentum():
        average = 0

        def patch(x):
            nonlocal average
            average += x

        return patch

    used = momentum()
    before = fingerprint(used)
    used(5)
    assert fingerprint(used) == before == fingerprint(momentum())

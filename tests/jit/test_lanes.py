import platform
import re

import numba
import numpy as np
import pytest

from rtdmri_server.jit.functions import clamp, exp, log
from rtdmri_server.jit.lanes import (
    WIDTH,
    absolute,
    address,
    aligned,
    block,
    load,
    load_some,
    local,
    sqrt,
    store,
    total,
    where,
)


@numba.njit(error_model="numpy")
def evaluate(x, out):
    for index in range(len(out)):
        value, results = load(address(x, 1), index * WIDTH), block(out, index)
        kept = local(2)
        kept[0], kept[1] = absolute(value), -value
        results[0] = exp(value)
        results[1] = log(exp(value))
        results[2] = where((value > 1) & (value < 9.0), sqrt(kept[0]), 2 * kept[1] + 1)
        results[3] = clamp(value / 0.0 * 0.0, -1, 1)
        store(out, (index * 5 + 4) * WIDTH, total(value))


@pytest.fixture(scope="module")
def evaluated():
    x = np.linspace(-35, 35, 64 * WIDTH + 1, dtype=np.float32)
    out = aligned(64, 5, WIDTH)
    evaluate(x, out)
    return x[1:].reshape(64, WIDTH).astype(float), out


def test_functions_match_numpy(evaluated):
    x, out = evaluated
    np.testing.assert_allclose(out[:, 0], np.exp(x), rtol=3e-6)
    np.testing.assert_allclose(out[:, 1], np.log(out[:, 0].astype(float)), rtol=3e-7, atol=2e-7)
    expected = np.where((x > 1) & (x < 9), np.sqrt(abs(x)), 1 - 2 * x)
    np.testing.assert_allclose(out[:, 2], expected, rtol=1e-6)
    np.testing.assert_allclose(out[:, 4, 0], x.sum(1), atol=1e-4)


def test_a_clamp_removes_nan(evaluated):
    assert (evaluated[1][:, 3] == -1).all()


@numba.njit
def copy_some(source, count, out):
    store(out, 0, load_some(source, 0, count))


@pytest.mark.parametrize("count", [-3, 0, 1, 15, 16, 40])
def test_a_partial_load_is_zero_beyond_its_count(count):
    source, out = np.arange(1, WIDTH + 1, dtype=np.float32), np.full(WIDTH, np.nan, np.float32)
    copy_some(source, count, out)
    np.testing.assert_array_equal(out, np.where(source <= count, source, 0))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_arithmetic_is_packed(evaluated):
    assembly = evaluate.inspect_asm(evaluate.signatures[0])
    assert re.search(r"sqrtps", assembly)
    assert not re.search(r"(sqrt|mul|div)s[sd]\b", assembly)

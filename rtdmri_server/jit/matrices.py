"""Small symmetric matrices of `Lanes`, one matrix per voxel.

A matrix is its lower triangle, row by row: element (i, j) is at i(i + 1)/2 + j.
"""

from rtdmri_server.jit.compile import helper
from rtdmri_server.jit.lanes import Address, Lanes, local, maximum, splat, sqrt

LARGEST = 7


@helper
def at(i: int, j: int) -> int:
    """Where element (i, j) is, for j ≤ i."""
    return ((i * (i + 1)) >> 1) + j


@helper
def dot(a: Address, b: Address, size: int) -> Lanes:
    product = splat(0)
    for i in range(size):
        product += a[i] * b[i]
    return product


@helper
def multiply(matrix: Address, vector: Address, out: Address, size: int) -> None:
    for i in range(size):
        product = splat(0)
        for j in range(size):
            product += matrix[at(max(i, j), min(i, j))] * vector[j]
        out[i] = product


@helper
def cholesky(matrix: Address, size: int) -> None:
    """Replace a matrix by its factor L, with reciprocals on the diagonal.

    A pivot that rounding has eaten is raised, so the factor is always finite.
    """
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[at(i, j)]
            for k in range(j):
                rest -= matrix[at(i, k)] * matrix[at(j, k)]
            if j < i:
                matrix[at(i, j)] = rest * matrix[at(j, j)]
            else:
                matrix[at(i, i)] = 1 / sqrt(maximum(rest, matrix[at(i, i)] * 1e-6 + 1e-20))


@helper
def forward(factor: Address, vector: Address, size: int) -> None:
    """v ← L⁻¹v."""
    for i in range(size):
        rest = vector[i]
        for k in range(i):
            rest -= factor[at(i, k)] * vector[k]
        vector[i] = rest * factor[at(i, i)]


@helper
def backward(factor: Address, vector: Address, size: int) -> None:
    """v ← L⁻ᵀv."""
    for step in range(size):
        i = size - 1 - step
        value = vector[i] * factor[at(i, i)]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[at(i, k)] * value


@helper
def invert(factor: Address, scale: Lanes, out: Address, size: int) -> None:
    """out ← scale·(LLᵀ)⁻¹."""
    inverse = local(28)
    for i in range(size):
        for j in range(i):
            rest = splat(0)
            for k in range(j, i):
                rest -= factor[at(i, k)] * inverse[at(k, j)]
            inverse[at(i, j)] = rest * factor[at(i, i)]
        inverse[at(i, i)] = factor[at(i, i)]
    for i in range(size):
        for j in range(i + 1):
            product = splat(0)
            for k in range(i, size):
                product += inverse[at(k, i)] * inverse[at(k, j)]
            out[at(i, j)] = product * scale


@helper
def _complex_row(real: Address, imaginary: Address, i: int) -> None:
    row_real, row_imaginary = local(LARGEST), local(LARGEST)
    for j in range(i + 1):
        a, b = real[at(i, j)], imaginary[at(i, j)]
        for k in range(j):
            c, d = real[at(j, k)], imaginary[at(j, k)]
            a = a - row_real[k] * c + row_imaginary[k] * d
            b = b - row_real[k] * d - row_imaginary[k] * c
        if j < i:
            row_real[j], row_imaginary[j] = a, b
            c, d = real[at(j, j)], imaginary[at(j, j)]
            real[at(i, j)], imaginary[at(i, j)] = a * c - b * d, a * d + b * c
        else:
            scale = 1 / (a * a + b * b)
            real[at(i, i)], imaginary[at(i, i)] = a * scale, -b * scale


@helper
def complex_factor(real: Address, imaginary: Address) -> None:
    """Replace a complex symmetric matrix of the LARGEST size by L and 1/D of LDLᵀ.

    No pivoting is needed when the real and the imaginary part are both definite.
    """
    # As a loop this is too long for LLVM to unroll, and the matrix would stay in memory.
    _complex_row(real, imaginary, 0)
    _complex_row(real, imaginary, 1)
    _complex_row(real, imaginary, 2)
    _complex_row(real, imaginary, 3)
    _complex_row(real, imaginary, 4)
    _complex_row(real, imaginary, 5)
    _complex_row(real, imaginary, 6)


@helper
def imaginary_solve(real: Address, imaginary: Address, vector: Address, size: int) -> None:
    """v ← Im(Z⁻¹v) for a real v, given Z from `complex_factor`."""
    part = local(LARGEST)
    for i in range(size):
        a, b = vector[i], splat(0)
        for k in range(i):
            c, d = real[at(i, k)], imaginary[at(i, k)]
            a = a - part[k] * c + vector[k] * d
            b = b - part[k] * d - vector[k] * c
        part[i], vector[i] = a, b
    for step in range(size):
        i = size - 1 - step
        c, d = real[at(i, i)], imaginary[at(i, i)]
        a, b = part[i] * c - vector[i] * d, part[i] * d + vector[i] * c
        for k in range(i + 1, size):
            c, d = real[at(k, i)], imaginary[at(k, i)]
            a = a - part[k] * c + vector[k] * d
            b = b - part[k] * d - vector[k] * c
        part[i], vector[i] = a, b

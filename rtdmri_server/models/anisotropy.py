"""FA and GFA with their standard errors: helpers that the kernels of several files share."""

from rtdmri_server.jit.compile import helper
from rtdmri_server.jit.functions import clamp
from rtdmri_server.jit.lanes import Address, Lanes, absolute, maximum, minimum, splat, sqrt, stream
from rtdmri_server.jit.matrices import at, cholesky, dot


@helper
def factorise(information: Address, ridge: float, isotropy: Lanes, factor: Address) -> None:
    """The Cholesky factor of a tensor's J, with the two ridges of `TensorFilter.prior`."""
    for i in range(28):
        factor[i] = information[i]
    for i in range(5):
        factor[at(i, i)] += information[27] * ridge + isotropy
    factor[at(5, 5)] += information[27] * ridge
    cholesky(factor, 7)


@helper
def fractional_anisotropy(x: Address) -> Lanes:
    """Of a tensor state: five orthonormal trace-free components, and then MD."""
    deviation = dot(x, x, 5)
    return clamp(sqrt(1.5 * deviation / (deviation + 3 * x[5] * x[5])), 0, 1)


@helper
def fa_gradient(x: Address, out: Address) -> None:
    deviation, isotropic = dot(x, x, 5) + 1e-12, 3 * x[5] * x[5]
    norm = deviation + isotropic
    scale = sqrt(1.5 / (deviation * norm)) / norm
    for i in range(5):
        out[i] = x[i] * isotropic * scale
    out[5] = -3 * x[5] * deviation * scale
    out[6] = splat(0)


@helper
def fa_error(x: Address, linear_variance: Lanes) -> Lanes:
    """FA's standard error, given its first-order variance.

    FA is nearly the length of a five-vector. Where that is all noise, it spreads like a χ variable,
    whose variance is half the first-order one.
    """
    fa = fractional_anisotropy(x)
    share_of_noise = minimum(5 * linear_variance / (fa * fa), 1)
    return minimum(sqrt(maximum(linear_variance * (1 - 0.5 * share_of_noise), 0)), 0.5)


@helper
def write_odf(
    x: Address,
    size: int,
    transform: Address,
    scale: Lanes,
    variance: Lanes,
    odf: Address,
    figures: Address,
) -> None:
    """From harmonics of the signal to those of the ODF, and `figures` = GFA, relative error.

    `transform` holds a factor for each harmonic and then a constant to add to the first.
    `variance` is that of the ODF's coefficients but the first, together and before `scale`.
    """
    mean = x[0] * scale * transform[0] + transform[size]
    stream(odf, 0, mean)
    power = splat(0)
    for j in range(1, size):
        coefficient = x[j] * scale * transform[j]
        stream(odf, j, coefficient)
        power += coefficient * coefficient
    figures[0] = clamp(sqrt(power / (power + mean * mean)), 0, 1)
    figures[1] = clamp(sqrt(variance) * scale / absolute(mean), 0, 1)

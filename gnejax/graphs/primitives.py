"""What is known of JAX's primitives, by name."""

from gnejax.execution.interpreter import moves


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


MOVES = frozenset(moves.RULES)
"""They only move entries, so that they apply to arrays of any kind."""

IDENTITIES = names("device_put name optimization_barrier reshard sharding_constraint stage")

# These work entry by entry.
SUMS = names("add add_any sub neg real imag conj complex")
PARTIAL_CURVES = names(
    """acos acosh asin atanh cbrt digamma erf_inv igamma igammac lgamma log log1p polygamma pow
    regularized_incomplete_beta rsqrt sqrt tan zeta acospi asinpi igamma_grad_a log2 log2p1 tanpi"""
)
"""Smooth, but not defined everywhere."""
TOTAL_CURVES = names(
    """asinh atan bessel_i0e bessel_i1e cos cosh erf erfc exp exp2 expm1 integer_pow logistic
    reduce_precision sin sinh square tanh atanpi cospi exp2m1 fma fmuladd one_minus_square
    polynomial sinpi"""
)
BROKEN_CURVES = names("abs atan2 atan2pi clamp max min nextafter rem")
STAIRS = names("and ceil eq eq_to floor ge gt is_finite le le_to lt lt_to ne not or round sign xor")
ENTRYWISE = SUMS | PARTIAL_CURVES | TOTAL_CURVES | BROKEN_CURVES | STAIRS
ENTRYWISE |= names("convert_element_type div mul select_n")

SMOOTH = MOVES | IDENTITIES | SUMS | PARTIAL_CURVES | TOTAL_CURVES
SMOOTH |= names(
    """cholesky conv_general_dilated cumlogsumexp cumprod cumsum custom_linear_solve debug_callback
    debug_print div dot_general dynamic_slice dynamic_update_slice fft gather is_finite mul pvary
    reduce_prod reduce_sum reduce_window_sum scatter scatter-add scatter-mul scatter-sub
    scatter_mul select_n triangular_solve tridiagonal_solve"""
)
"""Smooth in their float operands, where they are defined. No other primitive is taken to be."""

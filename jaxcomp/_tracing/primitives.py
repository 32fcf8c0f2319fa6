"""Families of primitives that several tables of rules treat alike."""


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or
    pow real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh sqrt square stop_gradient sub tan tanh xor
    exp2m1 log2 log2p1 one_minus_square
""")

# Each of these costs as much as tens of multiplications, and several times that if complex.
TRANSCENDENTAL = names("""
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 exp2m1
    expm1 lgamma log log1p log2 log2p1 logistic pow sin sinh tan tanh
""")

# These only move elements about.
MOVEMENT = names("""
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev scatter
    slice split squeeze stack tile transpose unstack
""")

# These are linear over the reals, jointly in their floating-point operands.
LINEAR = MOVEMENT | names("""
    add add_any complex conj copy cumsum fft imag neg optimization_barrier real reduce_sum
    reduce_window_sum scatter-add scatter-sub select_n stop_gradient sub
""")

# These are linear in each of two operands.
BILINEAR = names("mul dot_general conv_general_dilated")

ORDERINGS = names("lt le gt ge")

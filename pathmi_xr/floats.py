"""Numbers that keep arithmetic within the range of double precision, about 1e-308 to 1e308."""

#: Keeps a denominator or the argument of a logarithm from being zero, and is lost in the rounding
#: of any other number (derived).
GUARD = 1e-300
#: The same, where the number or its inverse is multiplied by up to two more like it (derived).
WIDE_GUARD = 1e-100
#: Stands for infinity where that would give NaN (derived).
HUGE = 1e300

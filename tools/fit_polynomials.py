"""Write the polynomials of the fused engine's vector maths.

    python tools/fit_polynomials.py > torchnls/fused/coefficients.py && ruff format torchnls

Each is a Chebyshev interpolant, which is within a small factor of the best of its degree.
"""

from collections.abc import Callable

import mpmath as mp
import numpy as np

mp.mp.dps = 70

LOG_RANGE = (3 - 2 * mp.sqrt(2)) ** 2 * 1.001
ANGLE_RANGE = (mp.pi / 4) ** 2 * 1.02


def of_square(fn: Callable[[mp.mpf], mp.mpf]) -> Callable[[mp.mpf], mp.mpf]:
    return lambda z: fn(mp.sqrt(z))


def erfc_factor(t: mp.mpf) -> mp.mpf:
    x = 3 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x) - 1


# The function, its interval, and the number of coefficients for float32 and for float64.
FITS = {
    "exp": (lambda r: (mp.expm1(r) - r) / r**2 if r else mp.mpf(0.5), (-0.3467, 0.3468), 5, 11),
    "log": (of_square(lambda s: (2 * mp.atanh(s) - 2 * s) / s**3), (0, LOG_RANGE), 3, 7),
    "log tail": (of_square(lambda s: (2 * mp.atanh(s) - 2 * s - 2 * s**3 / 3) / s**5), (0, LOG_RANGE), 4, 8),
    "sin": (of_square(lambda r: (mp.sin(r) - r) / r**3), (0, ANGLE_RANGE), 4, 7),
    "cos": (of_square(lambda r: (mp.cos(r) - 1 + r**2 / 2) / r**4), (0, ANGLE_RANGE), 3, 6),
    "atan": (of_square(lambda t: (mp.atan(t) - t) / t**3), (0, 1), 9, 21),
    "erf": (of_square(lambda x: mp.erf(x) / x - 1), (0, 1), 7, 13),
    "erfc": (erfc_factor, (-0.72, 0.81), 11, 23),
}
CONSTANTS = {"ln2": mp.log(2), "log10 of 2": mp.log10(2), "half pi": mp.pi / 2, "two thirds": mp.mpf(2) / 3}


def main() -> None:
    print('"""Written by tools/fit_polynomials.py. Coefficients run from the constant term up."""\n')
    print("CONSTANTS =", {name: mp.nstr(value, 55) for name, value in CONSTANTS.items()})
    print("\n# fmt: off\nPOLYNOMIALS = {")
    for name, (fn, interval, *counts) in FITS.items():
        for dtype, kind, count in zip(("f32", "f64"), (np.float32, np.float64), counts, strict=True):
            numbers = [str(kind(float(c))) for c in mp.chebyfit(fn, interval, count)[::-1]]
            print(f'    ("{name}", "{dtype}"): (')
            for start in range(0, count, 4):
                print("        " + ", ".join(numbers[start : start + 4]) + ",")
            print("    ),")
    print("}\n# fmt: on")


if __name__ == "__main__":
    main()

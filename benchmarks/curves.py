"""Families of noisy curves from several fields. Each model runs on NumPy or on torch, whichever is passed as `m`."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

STARTS = ("good", "rough", "ones")
Model = Callable[..., Any]


class Draws(NamedTuple):
    """Every number is one that float32 can hold, so that all solvers get the same problems."""

    t: np.ndarray
    y: np.ndarray
    starts: dict[str, np.ndarray]


@dataclass(frozen=True)
class Family:
    name: str
    model: Model
    t: Sequence[float] | np.ndarray
    typical: Sequence[float]
    noise: float = 0.02  # relative to the range of a curve

    def draw(self, count: int, seed: int = 0) -> Draws:
        """True values lie within 20% of the typical ones; good starts within 10% of those, rough ones within 2×."""
        streams = np.random.default_rng([seed, zlib.crc32(self.name.encode())]).spawn(4)
        shape = count, len(self.typical)
        truth = np.array(self.typical) * streams[0].uniform(0.8, 1.2, shape)
        with np.errstate(all="ignore"):
            y = self.model(np, np.array(self.t, float), *truth.T[..., None])
        y = y + self.noise * np.ptp(y, axis=1, keepdims=True) * streams[1].standard_normal(y.shape)
        starts = truth * streams[2].uniform(0.9, 1.1, shape), truth * 2 ** streams[3].uniform(-1, 1, shape)
        t, y, *held = (np.array(value, np.float32).astype(float) for value in (self.t, y, *starts, np.ones(shape)))
        return Draws(t, y, dict(zip(STARTS, held, strict=True)))


_DOSES = [0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100]
_FAMILIES = (
    # Pharmacology and biochemistry.
    Family("hill", lambda m, x, top, half, n: top / (1 + (half / x) ** n), _DOSES * 2, (100, 2, 1.3), 0.04),
    Family(
        "log_dose_response",
        lambda m, x, bottom, top, log_half, slope: (
            bottom + (top - bottom) / (1 + 10 ** ((log_half - m.log10(x)) * slope))
        ),
        _DOSES * 2,
        (5, 95, 0.4, 1.1),
        0.04,
    ),
    Family(
        "michaelis_menten", lambda m, s, top, half: top * s / (half + s), np.geomspace(0.5, 200, 12), (210, 15), 0.04
    ),
    Family(
        "substrate_inhibition",
        lambda m, s, top, half, inhibition: top * s / (half + s + s * s / inhibition),
        np.geomspace(0.1, 100, 16),
        (12, 2, 25),
        0.03,
    ),
    Family(
        "oral_dose",
        lambda m, t, scale, absorption, elimination: scale * (m.exp(-elimination * t) - m.exp(-absorption * t)),
        [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24],
        (12, 1.6, 0.15),
        0.04,
    ),
    # Growth.
    Family(
        "steep_logistic",
        lambda m, t, top, rate, middle: top / (1 + m.exp(-rate * (t - middle))),
        np.linspace(0, 100, 51),
        (10, 2, 70),
    ),
    Family(
        "epidemic",
        lambda m, t, top, rate, middle: top / (1 + m.exp(-rate * (t - middle))),
        np.arange(61),
        (8e4, 0.25, 30),
    ),
    Family(
        "gompertz",
        lambda m, t, top, lag, rate: top * m.exp(-lag * m.exp(-rate * t)),
        np.linspace(0, 24, 25),
        (9, 5, 0.35),
    ),
    Family(
        "richards",
        lambda m, t, top, lag, rate, shape: top / (1 + m.exp(lag - rate * t)) ** (1 / shape),
        np.arange(1, 21),
        (700, 5, 0.75, 1.3),
    ),
    Family(
        "von_bertalanffy",
        lambda m, age, length, rate, origin: length * (1 - m.exp(-rate * (age - origin))),
        np.arange(1, 16),
        (80, 0.25, -0.6),
        0.03,
    ),
    # Relaxation and imaging.
    Family("lifetime", lambda m, t, a, tau, c: a * m.exp(-t / tau) + c, np.arange(51), (2000, 10, 30)),
    Family(
        "two_exponentials",
        lambda m, t, a, fast, b, slow: a * m.exp(-fast * t) + b * m.exp(-slow * t),
        np.linspace(0, 10, 60),
        (3, 2.5, 1.5, 0.3),
        0.01,
    ),
    Family(
        "stretched_exponential",
        lambda m, t, a, tau, beta: a * m.exp(-((t / tau) ** beta)),
        np.linspace(0, 20, 41),
        (5, 4, 0.7),
    ),
    Family(
        "inversion_recovery",
        lambda m, t, signal, efficiency, t1: signal * (1 - efficiency * m.exp(-t / t1)),
        [0.05, 0.1, 0.2, 0.4, 0.6, 0.9, 1.3, 2, 3, 5],
        (900, 1.9, 1.1),
    ),
    Family(
        "perfusion_mri",
        lambda m, b, signal, fraction, fast, slow: (
            signal * (fraction * m.exp(-b * fast) + (1 - fraction) * m.exp(-b * slow))
        ),
        [0, 0.01, 0.02, 0.04, 0.08, 0.11, 0.14, 0.2, 0.4, 0.6, 0.8, 1],
        (300, 0.15, 25, 1.1),
        0.01,
    ),
    Family(
        "fluorescence_correlation",
        lambda m, lag, amplitude, time, offset: amplitude / ((1 + lag / time) * m.sqrt(1 + lag / (25 * time))) + offset,
        np.geomspace(1e-3, 100, 50),
        (0.2, 0.5, 0.02),
    ),
    # Spectra and pulses.
    Family(
        "gaussian",
        lambda m, x, height, centre, width, base: height * m.exp(-0.5 * ((x - centre) / width) ** 2) + base,
        np.linspace(0, 10, 60),
        (50, 4.5, 0.9, 8),
        0.04,
    ),
    Family(
        "lorentzian",
        lambda m, x, height, centre, width, base: height / (1 + ((x - centre) / width) ** 2) + base,
        np.linspace(-5, 10, 80),
        (6, 2.5, 0.7, 0.5),
        0.03,
    ),
    Family(
        "two_peaks",
        lambda m, x, a, first, narrow, b, second, wide: (
            a * m.exp(-0.5 * ((x - first) / narrow) ** 2) + b * m.exp(-0.5 * ((x - second) / wide) ** 2)
        ),
        np.linspace(0, 12, 100),
        (5, 4, 0.8, 3, 7, 1.2),
    ),
    Family(
        "soliton",
        lambda m, t, height, centre, width: height / m.cosh((t - centre) / width) ** 2,
        np.linspace(-60, 60, 121),
        (4, 3, 0.6),
    ),
    Family(
        "ringdown",
        lambda m, t, a, decay, frequency, phase: a * m.exp(-decay * t) * m.cos(frequency * t + phase),
        np.linspace(0, 6, 80),
        (2, 0.4, 2.5, 0.6),
        0.03,
    ),
    Family(
        "black_body",
        lambda m, wavelength, scale, temperature: (
            scale / wavelength**5 / (m.exp(14.388 / (wavelength * temperature)) - 1)
        ),
        np.linspace(0.2, 4, 40),
        (30, 5),
    ),
    # Physics and engineering.
    Family(
        "arrhenius",
        lambda m, temperature, factor, barrier: factor * m.exp(-barrier / temperature),
        np.linspace(0.28, 0.4, 15),
        (5e4, 3.2),
    ),
    Family(
        "scaling_law",
        lambda m, size, a, power, floor: a * size**-power + floor,
        np.geomspace(1, 1000, 25),
        (8, 0.35, 1.7),
    ),
    Family(
        "noise_in_quadrature",
        lambda m, x, gain, floor: m.sqrt(gain * gain * x * x + floor * floor),
        np.linspace(0.5, 10, 20),
        (1.5, 0.3),
        0.03,
    ),
    Family(
        "morse",
        lambda m, r, depth, stiffness, bond: depth * (1 - m.exp(-stiffness * (r - bond))) ** 2,
        np.linspace(0.6, 4, 35),
        (4.5, 1.9, 0.95),
        0.01,
    ),
    Family(
        "carreau",
        lambda m, rate, viscosity, time, index: viscosity * (1 + (time * rate) ** 2) ** ((index - 1) / 2),
        np.geomspace(0.01, 1000, 26),
        (40, 3, 0.45),
    ),
    Family(
        "soil_retention",
        lambda m, suction, dry, wet, alpha, n: dry + (wet - dry) / (1 + (alpha * suction) ** n) ** (1 - 1 / n),
        np.geomspace(0.01, 150, 16),
        (0.07, 0.42, 2.5, 1.7),
    ),
    Family(
        "broken_stick",
        lambda m, x, knee, base, slope: base + slope * m.where((x - knee).real > 0, x - knee, 0 * x),
        np.arange(13),
        (4.5, 1, 1.5),
        0.06,
    ),
    # Finance.
    Family(
        "yield_curve",
        lambda m, term, level, slope, hump, tau: (
            level + (slope + hump) * (1 - m.exp(-term / tau)) * tau / term - hump * m.exp(-term / tau)
        ),
        [0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30],
        (4.5, -2.5, 3, 2),
        0.01,
    ),
)
FAMILIES = {family.name: family for family in _FAMILIES}

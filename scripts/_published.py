"""The papers' mean errors on every entry that the benchmark's functions can run."""

from typing import NamedTuple


class Entry(NamedTuple):
    method: str
    function: str
    variant: str
    dims: int
    max_evals: int
    published: float
    half_width: float | None = None  # where the paper's box is not the benchmark's


# Moattari, Moradi and Boostani (2019), Table 10, which repeats Table 9: all 78 entries. None is its "N/A".
# Our rotated functions are always shifted too and never rescaled, so its two rotated Rastrigins are one
# problem here. Beale and Easom have two dimensions. Schwefel keeps its usual box, since the printed ±0.5
# does not hold its minimum.
_OHM_METHODS = ("ohm-pso", "ohm-pso-st", "ohm-ica", "ohm-ica-st")
_OHM_BUDGETS = {3: 30_000, 10: 180_000, 30: 500_000, 2: 500_000}
_OHM_BOXES = {"rosenbrock": 100, "sphere": 5.12}
_OHM_ROWS: list[tuple[str, str, int, tuple[float | None, ...]]] = [
    ("rosenbrock", "plain", 10, (2.03e-11, 2.03e-6, 6.15e-1, 8.30e-3)),
    ("sphere", "plain", 10, (9.94e-3, 9.94e-4, 5.87e-5, 5.04e-6)),
    ("dixon-price", "plain", 30, (1.00e-9, 1.00e-5, 1.58e-3, 6.90e-5)),
    ("beale", "plain", 2, (2.39e-6, 2.39e-13, 9.29e-5, 1.47)),
    ("easom", "plain", 2, (6.68e-12, 6.68e-10, 1.87e-9, 1.53e-10)),
    ("quartic", "plain", 30, (1.14e-13, 1.14e-42, None, None)),
    ("schwefel-2.26", "plain", 10, (3.51e-15, 3.51e-10, 1.10e-12, 2.11)),
    ("weierstrass", "plain", 10, (3.20e-11, 3.20e-5, 3.26e-7, 1.47e-8)),
    ("rastrigin", "plain", 30, (2.37e-14, 2.37e-14, 5.19e-15, 1.26e-15)),
    ("ackley", "plain", 30, (2.64e-19, 2.64e-19, 1.29e-18, 1.14e-18)),
    ("griewank", "plain", 30, (1.13e-21, 1.13e-18, 3.12e-18, 2.83e-16)),
    ("ackley", "rotated", 3, (2.04e-12, 2.04e-7, 3.03e-2, 9.53e-4)),
    ("rastrigin", "rotated", 3, (8.87e-9, 8.87e-6, 1.41e-1, 5.26e-4)),
    ("schwefel-2.26", "rotated", 3, (3.21e-10, 3.21e-8, 3.90e5, 1.63e4)),
    ("griewank", "rotated", 10, (1.43e-11, 1.43e-8, 1.26, 1.70e-1)),
    ("weierstrass", "rotated", 10, (4.69e-17, 4.69e-13, 7.33e-9, 1.24e-6)),
    ("expanded-schaffer", "rotated", 3, (4.89e-13, 4.89e-8, 1.47e-1, 4.94e-4)),
    ("griewank", "rotated", 3, (6.02e-11, 6.02e-9, 5.35, 5.92e-2)),
    ("rastrigin", "rotated", 3, (1.82e-11, 1.82e-9, 1.84e3, 3.82e1)),
    ("ackley", "rotated", 10, (2.10e-12, 2.10e-5, 2.54e4, 8.28e2)),
]
_OHM = [
    Entry(method, function, variant, dims, _OHM_BUDGETS[dims], error, _OHM_BOXES.get(function))
    for column, method in enumerate(_OHM_METHODS)
    for function, variant, dims, errors in _OHM_ROWS
    if (error := errors[column]) is not None
]

# Dokania, Chopra, Ahmad and Parihar (2017), Table 2, less each function's minimum. The paper gives no budget,
# so this is the suite's own. Its Tables 3 to 5, in 30 to 100 dimensions, would take hours.
_HIDE_ERRORS = (
    *(0, 0, 0, 3e-6, 79.5, 29.3, 25.2, 28.2, 3.45, 1049, 8.86, 127, 44.3, 10.0, 3.17),
    *(462, 47.6, 4.01, 1.01, 173, 245, 101, 748, 100, 428, 562, 407, 395, 392, 250),
)
_HIDE = [
    Entry("hide", f"cec2017-f{number}", "plain", 10, 100_000, error)
    for number, error in enumerate(_HIDE_ERRORS, start=1)
]

# Duarte and de Carvalho (2020), Table 2, without its 30-dimensional Easom.
# For Table 3, see case_hpso_5000.py.
_HPSO_ZEROS = (
    *("sphere", "sum-squares", "schwefel-2.22", "schwefel-1.2", "schwefel-2.21", "step", "quartic"),
    *("sum-powers", "rastrigin", "ackley", "griewank", "alpine", "cosine-mixture", "zakharov"),
    *("pathological", "elliptic", "stretched-v-sine"),
)
_HPSO_ERRORS = dict.fromkeys(_HPSO_ZEROS, 0.0) | {
    "rosenbrock": 29.0,
    "noisy-quartic": 12.4,
    "levy": 57.7,
    "levy-montalvo": 2.99,
    "salomon": 0.093,
    "schaffer": 0.209,
}
_HPSO = [Entry("hpso-ssm", name, "plain", 30, 15_000, error) for name, error in _HPSO_ERRORS.items()]

# Shchyrba and Paniczek (2024), Tables 3 to 18, without its quartic, whose noise is a factor. It allows 10,000
# evaluations a dimension but names no dimension. Table 19 seems to mix values with errors, and is left out.
_ALMI = [
    Entry("almi-pso", function, variant, 30, 300_000, 0)
    for variant in ("plain", "rotated")
    for function in ("sphere", "schwefel-2.22", "schwefel-1.2", "step", "rastrigin", "ackley", "griewank")
]

ENTRIES = [*_OHM, *_HIDE, *_HPSO, *_ALMI]

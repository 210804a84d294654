"""Random formulas on awkward tables. Each must give a model that its saved design repeats, or an `InputError`.

The tests run the first cases. For a longer search: python tests/formula/fuzz.py --seconds 300
"""

import argparse
import json
import random
import time
import traceback
import warnings
from decimal import Decimal
from itertools import count

import numpy as np
import pandas as pd

from hlik import InputError, NotEstimableError
from hlik.families import FAMILIES
from hlik.formula import Design, build, variables
from hlik.formula.functions import FUNCTIONS

ROWS = 24
CALLS = [name for name in FUNCTIONS if name[0].isalpha()] + ["offset", "cbind", "diag", "us", "s"]
CALLS += ["ns", "bs", "poly", "cut", "factor", "C", "ifelse", "ave"] * 4
OPERATORS = [name for name in FUNCTIONS if not name[0].isalpha() and name not in "(!"]
KEYWORDS = [
    "df",
    "knots",
    "levels",
    "labels",
    "ref",
    "B",
    "x",
    "by",
    "degree",
    "raw",
    "base",
    "sep",
    "contr",
    "ordered",
    "how.many",
    "scores",
    "FUN",
]
CONSTANTS = ["0", "1", "2", "3", "-2", ".5", "1e308", "Inf", "TRUE", "FALSE", "'low'", "''", "c(3, 5)", "c()", "1:4"]
CONSTANTS += [
    "c('low', 'mid', 1)",
    "contr.sum",
    "contr.poly",
    "sum",
    "0/0",
    "c(-1, 0, 1)",
    "contr.sum(3)/2",
    "cbind(1:2)",
]
FRAGMENTS = [*"~+-*/:^|()`'\"\\,=. \n\x00é²٣#$[{", "||", "%in%", "::", "1e", "L", "(1|g)", "C(", "diag("]
LABELS = [
    "low",
    "Low ",
    "mid",
    "7",
    "7.0",
    "007",
    "3+",
    "<2",
    "1,5",
    "1e999",
    "",
    " ",
    ".",
    "a:b",
    '"',
    "é",
    "\x00",
    "²",
]
LABELS += ["2024-01-02", "2024-01-02 00:00:00+01:00", "9999-99-99", "1 days", "99999999999 days", "9" * 400, None]
NUMBERS = [0, 1, 2, -1, 0.5, 1e-320, 1e17, 1e200, -1e308, 1e308, np.inf, np.nan]


def odd_column(rng):
    def some(values):
        return rng.choices(rng.sample(values, rng.randint(1, 4)), k=ROWS)

    small = pd.Series(some([0, 1, 2, 3, 100, None]), dtype="Int64")
    makers = [
        lambda: np.array(some(NUMBERS), dtype=float),
        lambda: pd.Series(some(LABELS), dtype=rng.choice(["str", "string", object, "category"])),
        lambda: pd.Series(
            some([*LABELS, 0, 7, 0.5, np.nan, True, b"x", b"\xff", (1, 2), [1], 2**70, Decimal(2), pd.NaT]),
            dtype=object,
        ),
        lambda: pd.Series(some(NUMBERS), dtype="category"),
        lambda: small.astype(
            rng.choice(["Int8", "UInt64", "Float32", "float16", "int64[pyarrow]", "category", object])
        ),
        lambda: small.fillna(0).astype(rng.choice(["int8", "uint64", "longdouble", "complex", "Sparse[int]", bool])),
        lambda: (small > 1).astype(rng.choice(["boolean", "bool[pyarrow]", "category", object])),
        lambda: pd.to_datetime(small, unit="h", utc=rng.random() < 0.5),
        lambda: pd.to_timedelta(small, unit="D"),
        lambda: pd.cut(small.astype(float), [-1, 1, 5]),
    ]
    return rng.choice(makers)()


def random_table(rng):
    i = np.arange(ROWS)
    table = pd.DataFrame(
        {"y": i % 2, "x": np.sin(i), "z": 1 + i / 3, "n": 2 + i % 5, "flag": i % 3 == 0, "g": i // 6, "h": i % 4}
    )
    table["a"] = np.array(["low", "mid", "High"])[i // 2 % 3]
    for name in rng.sample(list(table), rng.choice([0, 0, 1, 2])):
        table[name] = odd_column(rng)
    return table if rng.random() < 0.95 else table[: rng.randint(0, 3)]


def expression(rng, depth):
    kind = rng.random() if depth else 0
    if kind < 0.4:
        return rng.choice(["x", "z", "n", "a", "flag", "h"])
    if kind < 0.5:
        return f"I({argument(rng, depth - 1)} {rng.choice(OPERATORS)} {argument(rng, depth - 1)})"
    others = [
        rng.choice(["", f"{rng.choice(KEYWORDS)}="]) + argument(rng, 0) for _ in range(rng.choice([0, 0, 1, 1, 2]))
    ]
    return f"{rng.choice(CALLS)}({', '.join([expression(rng, depth - 1), *others])})"


def argument(rng, depth):
    return rng.choice(CONSTANTS) if rng.random() < 0.7 else expression(rng, depth)


def terms(rng):
    text = rng.choice(["", "", "", "0 + ", "1 + "]) + expression(rng, rng.randint(0, 2))
    while rng.random() < 0.35:
        text += rng.choice([" + ", " + ", " * ", ":", " / ", " - ", " %in% "]) + expression(rng, rng.randint(0, 1))
    return text


def random_formula(rng):
    outcome = rng.choice(["y"] * 8 + ["n", "flag", "cbind(y, n)", "y/n", expression(rng, 1)])
    parts = [terms(rng) if rng.random() < 0.7 else "1"]
    for _ in range(rng.choice([0, 1, 1, 2])):
        grouping = rng.choice(["g", "g", "h", "g/h", "g:a", "g/h/a", expression(rng, 1)])
        parts.append(f"({rng.choice(['1', terms(rng)])} {rng.choice(['|', '|', '||'])} {grouping})")
    text = f"{outcome} ~ {' + '.join(parts)}"
    while rng.random() < 0.15:
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(FRAGMENTS) + text[at + rng.randint(0, 2) :]
    return text


def attempt(seed):
    """Whether the case gave a model. Any other error, and any warning, is raised."""
    rng = random.Random(seed)
    formula, table, new = random_formula(rng), random_table(rng), random_table(rng)
    family = rng.choice(["poisson", "binomial", "gaussian"] * 5 + list(FAMILIES))
    weights = rng.choice([None] * 6 + ["n", "h", table.z.to_numpy()])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            variables(formula)
            built = build(formula, table, family=family, weights=weights)
        except (InputError, NotEstimableError):
            return False
        design = Design.from_json(json.loads(json.dumps(built.design.to_json())))
        rows = np.array(rng.sample(range(len(built.model.y)), rng.randint(1, len(built.model.y))))
        check_repeats(design, built.model, rows, table[built.used].iloc[rows])
        for method in (design.fixed_matrix, design.random_matrix, design.offset, design.group_codes):
            try:
                method(new)
            except InputError:
                continue
    return True


def check_repeats(design, model, rows, table):
    np.testing.assert_allclose(design.fixed_matrix(table), model.X[rows], rtol=1e-12, equal_nan=False)
    np.testing.assert_allclose(design.offset(table), model.offset[rows], rtol=1e-12, equal_nan=False)
    for name, codes in design.group_codes(table).items():
        np.testing.assert_array_equal(codes, model.groups[name][rows])
        assert design.group_levels[name].is_unique
    Z = design.random_matrix(table)
    for term in model.terms:
        found = np.column_stack([Z[effect] for effect in term.effects])
        np.testing.assert_allclose(found, 1 if term.Z is None else term.Z[rows], rtol=1e-12, equal_nan=False)


def main():
    parser = argparse.ArgumentParser(description="Fuzz the formula parser and builder.")
    parser.add_argument("--seconds", type=float, default=300, help="of processor time")
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    options = parser.parse_args()
    models, failures = 0, {}
    for seed in count(options.first):
        try:
            models += attempt(seed)
        except Exception as error:
            place = str(traceback.extract_tb(error.__traceback__)[-2:])
            if failures.setdefault(place, seed) == seed:
                print(f"Case {seed}: {random_formula(random.Random(seed))!r}\n{traceback.format_exc()}", flush=True)
        if time.process_time() > options.seconds:
            print(f"{seed + 1 - options.first:,} cases, {models:,} models, {len(failures)} kinds of failure")
            raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()

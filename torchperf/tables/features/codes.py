"""Telling special codes, such as -9 and 999999, from the amounts among which they stand."""

import re

import numpy as np

from torchperf.tables.io.cells import spelled

_MOST_CODES = 6  # at either end of a column
_VARIED = 20  # distinct amounts, among which a lone odd value stands out
_FAR = 3.0  # times the range of the amounts, for a code that is rare or has no telling digits
_APART = 0.1  # of that range, for a greatest value of three nines or more
_ROUNDED = 0.01  # of that range, by which its stored ends may fall short
_COMMON_ROWS, _COMMON_SHARE = 5, 0.01  # of a code that has no telling digits
_FILLED_ROWS, _STANDS_OUT = 10, 3  # of a value that fills gaps, and times those of the next commonest
_YEARS = range(1700, 2200)
_DEFAULT_YEARS = (1753, 1800, 1899, 1900, 1901)  # of the date that databases and spreadsheets give to a blank
_GENERATION = 20  # years
_TOP_SCORE = 1000  # greater numbers are taken for amounts, among which 0 is real
_DIGITS = re.compile(r"9[6-9]|9{2,}\d|([678])\1+")


def find_codes(values: np.ndarray, *, fillers: bool = True) -> list[float]:
    """Find values that look made up by their digits, sign or distance, and any `fillers` of gaps."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_code = (counts > 1) & np.isin(np.abs(distinct), [10.0**digits - 1 for digits in range(6, 16)])
    for rule in (_negative, _greatest, _least, _lone_zero, _default_year, *([_filled_in] if fillers else [])):
        if (~is_code).sum() > 2:
            is_code[~is_code] = rule(distinct[~is_code], counts[~is_code])
    return [] if is_code.all() else distinct[is_code].tolist()


def codes_outside(values: np.ndarray, low: float, high: float) -> list[float]:
    """Find codes among later values, where the earlier ones ran from about `low` to `high`.

    The earlier range shows up even a single code: by a sign that is new, or by lying a whole range away.
    """
    beyond = np.maximum(low - values, values - high) / (high - low)
    is_negative = (values < 0) & (low >= 0)
    if not (is_new := is_negative | (beyond > _ROUNDED)).any():
        return []
    lone = np.unique(values[is_negative | (beyond > 1)]).tolist()
    found = {code for code in lone if code in range(-9, 0) or _has_code_digits(code)}
    common = find_codes(values, fillers=False)  # a mean that fills gaps would lie within the range
    return sorted(found | {*np.intersect1d(common, values[is_new]).tolist()})


def is_made_up(code: float) -> bool:
    """Tell whether a code's own digits show that it is no real amount."""
    return code in range(-9, 1) or code in _DEFAULT_YEARS or _has_code_digits(code)


def _has_code_digits(value: float) -> bool:
    # One decimal at most, since float32 turns 999999.4 into 999999.375.
    digits = f"{abs(value):.{1 if value % 1 else 0}f}".replace(".", "")
    return abs(value) > 9 and bool(_DIGITS.fullmatch(digits))


def _negative(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Flag as codes a few small negative whole numbers in a column that is otherwise never negative."""
    below, none = distinct < 0, np.zeros(len(distinct), bool)
    codes, rest = distinct[below], counts[~below]
    if not 0 < len(codes) <= _MOST_CODES or len(rest) < 2 or counts[below].sum() < 2:
        return none
    if not all(value in range(-9, 0) or _has_code_digits(value) for value in codes):
        return none
    if codes[-1] <= -7:
        return below
    is_tail = distinct[len(codes)] == codes[-1] + 1 and counts[len(codes) - 1] <= rest[0] <= 2 * rest[1]
    return below if len(rest) >= _VARIED and counts[below].min() > 1 and not is_tail else none


def _greatest(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Flag as codes the few greatest values, if a gap parts them from the others."""
    least = next(
        (value for value in distinct[:_MOST_CODES] if value > 0 or not _has_code_digits(value)), distinct[0]
    )
    for first in range(max(2, len(distinct) - _MOST_CODES), len(distinct)):
        gap = (distinct[first] - distinct[first - 1]) / ((distinct[first - 1] - least) or np.inf)
        codes, rows = distinct[first:], counts[first:].sum()
        if all(map(_has_code_digits, codes)):
            is_nines = rows > 2 and re.fullmatch(r"-?9{3,}", spelled(float(codes[-1])))
            if gap > (_APART if is_nines else 1 if rows > 1 else _FAR):
                return distinct >= codes[0]
        elif len(codes) == 1 and codes[0] != 0 and first >= _VARIED and gap > _FAR:
            return (distinct == codes[0]) & (rows >= max(_COMMON_ROWS, _COMMON_SHARE * counts.sum()))
    return np.zeros(len(distinct), bool)


def _least(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return _greatest(-distinct[::-1], counts[::-1])[::-1] & (distinct < 0)


def _lone_zero(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Flag as a code a 0 among years, or a rare 0 among scores that start far above it, as at 300."""
    least, greatest = distinct[[1, -1]]
    are_years = least in _YEARS and greatest in _YEARS
    are_scores = greatest < min(3 * least, _TOP_SCORE) and len(distinct) > _VARIED
    is_gap = are_years or (are_scores and counts[0] < counts[1:].sum())
    return (distinct == 0) & (is_gap and not (distinct % 1).any())


def _default_year(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Flag as a code the year of a blank date, which is commoner than the first real one, and far earlier."""
    are_years = distinct[-1] in _YEARS and not (distinct % 1).any()
    is_apart = distinct[1] - distinct[0] > max(_GENERATION, np.diff(distinct[1:]).max())
    is_default = distinct[0] in _DEFAULT_YEARS and counts[0] > counts[1]
    return (distinct == distinct[0]) & (are_years and is_apart and is_default)


def _filled_in(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Flag an imputed value: one of many digits, such as a mean, that recurs where others hardly do."""
    counts = counts * (distinct != 0)
    second, most = np.sort(counts)[-2:]
    value = distinct[counts.argmax()]
    is_round = value % 1 == 0 or np.isclose(float(f"{value:.4g}"), value, rtol=1e-6, atol=0)
    are_individual = (counts == 1).sum() > max(_VARIED, (counts.sum() - most) / 2)
    return (counts == most) & (
        are_individual and not is_round and most >= max(_FILLED_ROWS, _STANDS_OUT * second)
    )

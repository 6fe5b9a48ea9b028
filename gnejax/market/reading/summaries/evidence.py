"""What a row's label says, and whether its number is a sum or a statistic of others."""

import functools
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from gnejax.tables.names import slug

Kind = Literal["total", "statistic", "whole", "part"]

ROUNDING = 2e-3  # A typed total may differ by this much, relatively, from the sum of typed rows.
SUMMARIES = "totals and statistics"

TOTAL = re.compile(r"(sub)?tota(l|ls|is)|soma|somatorio|sum|acumulado|consolidado")
SPREAD = re.compile(r"dpadrao|desvio|desvpad|dp|std|stdev|sd|deviation|variancia|variance")
STATISTIC = re.compile(
    r"medi[ao]|mean|average|avg|mediana?|m(in|ax)(im[ao]|imum)?|percentile?|" + SPREAD.pattern
)
_PERCENTILE = re.compile(r"p\d\d?")  # Elsewhere than among scenarios, P1 and P2 are just names.
_WHOLE = re.compile(r"sin|mre|pool|sistema|system|bra[sz]il|tod[ao]s|all|geral|grand|overall")
_PART = re.compile(
    r"sub|d[aeo]s?|no|of|the|por|by|e|padrao|standard|ponderada|weighted|interligado|nacional"
    r"|an?nual|ano|year|mensal|monthly|periodo?|trimestre|semestre|quarter|\d+[oa]?|[qt]\d"
    r"|submercados?|submarkets?|subsistemas?|regiao|se|co|seco|s|ne|n|sudeste|centro|oeste|sul"
    r"|nordeste|norte|(south|north)(east)?|agentes|gencos|players|usinas|series|cenarios|scenarios"
    r"|gf|garantia|fisica|[mg]wh?|mwm|mwmed"
)
_WORDS: dict[Kind, re.Pattern[str]] = {
    "total": TOTAL,
    "statistic": STATISTIC,
    "whole": _WHOLE,
    "part": _PART,
}


@functools.lru_cache(maxsize=16384)
def kind(label: str) -> Kind | None:
    """What a label says, if it holds no other name: `Total SE`, `Média anual`, `SIN` or `Sul`."""
    said = [
        next((each for each, pattern in _WORDS.items() if pattern.fullmatch(word)), None)
        for word in slug(label).split("_")
    ]
    return None if None in said else next(each for each in _WORDS if each in said)


def is_summary(label: str) -> bool:
    return kind(label) in ("total", "statistic")


def is_series_summary(label: str) -> bool:
    return is_summary(label) or bool(_PERCENTILE.fullmatch(slug(label)))


def mentions(words: re.Pattern[str], label: str) -> bool:
    return any(map(words.fullmatch, slug(label).split("_")))


def is_among(value: float, others: Iterable[float], tolerance: float = ROUNDING) -> bool:
    return any(abs(value - other) <= tolerance * abs(other) for other in others)


def statistics(values: np.ndarray) -> list[float]:
    """Those that a spreadsheet's user may put under a column."""
    if len(values) < 2:
        return []
    return [values.mean(), values.std(), values.std(ddof=1), *np.quantile(values, [0, 0.5, 1])]

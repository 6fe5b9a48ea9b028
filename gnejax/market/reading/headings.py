"""The headings of the files that have a row, or a column, for each period."""

import dataclasses
import re
from collections.abc import Callable

from gnejax.market.reading.calendar import months_across
from gnejax.market.reading.spelling import CCEE_SUBMARKETS, submarket_key
from gnejax.tables.names import slug
from gnejax.tables.schema import Across, Schema, synonyms
from gnejax.tables.units import split_unit

LOW_HEADINGS = "lower rho_low limite_inferior limite_minimo lower_bound"
HIGH_HEADINGS = "upper rho_high limite_superior limite_maximo upper_bound"
SUBMARKET_HEADINGS = "submercado subsistema id_subsistema nom_subsistema"

_DATES = "data date din_instante mes_ano ano_mes referencia competencia mes_de_referencia"
_GENERATIONS = (
    "geracao_hidraulica geracao_hidro geracao_hidreletrica val_gerhidraulica hydro_generation "
    "geracao_total geracao_sin total_generation pool_generation"
)
_PRICES = "pld_media_mes pld_medio pld_medio_mensal preco_medio cmo"
# A file may have several of these. The pool's generation comes before that of all plants, and the
# finest prices before their means. The others serve where the usual heading is missing.
RANKS = {
    **dict.fromkeys(("geracao_mre", "geracao_do_mre", "pld_hora"), -1),
    **dict.fromkeys(f"{_DATES} {_GENERATIONS} {_PRICES} serie series".split(), 1),
    **dict.fromkeys(("subsistema", "id_subsistema", "limite_minimo", "limite_maximo"), 1),
    **dict.fromkeys(("sin", "nom_subsistema", "lower_bound", "upper_bound"), 2),
}

period_column = synonyms(period=f"month mes periodo mes_referencia {_DATES}")
_LABELS = {
    "year": "ano",
    "day": "dia",
    "hour": "hora",
    "slot": "periodo_comercializacao",
    "submarket": SUBMARKET_HEADINGS,
    "scenario": "cenario serie series",
}
_label = synonyms(**_LABELS)
_weekly = synonyms(week="semana semana_operativa", load_level="patamar")
_generation = synonyms(generation=f"geracao geracao_mre geracao_do_mre {_GENERATIONS}")
_price = synonyms(price=f"preco pld pld_hora pld_media_dia {_PRICES}")
_PROFILE_HEADINGS = "perfil perfil_geracao perfil_de_geracao generation_profile"
_profile = synonyms(profile=_PROFILE_HEADINGS)
_other = synonyms(
    hours="horas",
    flat_gsf="gsf_flat",
    probability="probabilidade",
    low=LOW_HEADINGS,
    high=HIGH_HEADINGS,
)
_PRICE_OF = re.compile(r"(?:price|pre[cç]o|pld)(?:[\W_]+m[eé]dio)?[\W_]+(\w.*)", re.IGNORECASE)
_GENERATION_OF = re.compile(r"(?:generation|geracao(?:_mre|_hidraulica)?)_(.+)")


def submarket_in(heading: str) -> str | None:
    """The submarket that a price column names, as written."""
    name, unit = split_unit(heading)
    if _price(name) and (unit or name == heading):
        return None
    match = _PRICE_OF.fullmatch(name) or _PRICE_OF.fullmatch(heading)
    return match[1].rstrip(")]") if match else None


def _price_column(heading: str) -> str | None:
    name = submarket_in(heading)
    return _price(heading) if name is None else f"price_{submarket_key(name)}"


def _generation_column(heading: str) -> str | None:
    match = _GENERATION_OF.fullmatch(slug(heading))
    return _generation(heading) or (_part("generation", match[1]) if match else None)


def _part(quantity: str, text: str) -> str | None:
    key = submarket_key(text)
    if (quantity, key) == ("generation", "sin"):
        return quantity
    return f"{quantity}_{key}" if key in CCEE_SUBMARKETS else None


def _in_periods(heading: str) -> str | None:
    for recognise in (period_column, _label, _other, _profile, _generation_column, _price_column):
        if name := recognise(heading):
            return name
    return None


def _series_schema(name: str, quantity: str, *own: Callable[[str], str | None]) -> Schema:
    """In a file of one quantity, a submarket's name alone can head its column."""

    def recognise(heading: str) -> str | None:
        found = (each(heading) for each in (period_column, _label, _weekly, *own))
        return next(filter(None, found), None) or _part(quantity, heading)

    return Schema(
        name,
        required=("period", quantity),
        labels=("period", *_LABELS, "week", "load_level"),
        recognise=recognise,
        families=(quantity,),
        ranks=RANKS | dict.fromkeys(("profile", *_PROFILE_HEADINGS.split()), -2),
        across=Across("period", months_across, quantity),
    )


PRICES = _series_schema("prices", "price", _price_column)
GENERATION = _series_schema("generation", "generation", _generation_column)
PROFILE = _series_schema(
    "profile", "generation", _generation_column, lambda text: _profile(text) and "generation"
)
PERIODS = Schema(
    "periods",
    required=("period", "generation"),
    labels=("period", *_LABELS),
    recognise=_in_periods,
    families=("generation",),
    ranks=RANKS,
    across=Across("period", months_across, "generation"),
)
# With the prices elsewhere, a column that is headed by a submarket alone can only be generation.
PERIODS_WITHOUT_PRICES = dataclasses.replace(
    PERIODS, recognise=lambda heading: _in_periods(heading) or _part("generation", heading)
)
PERIODS_WITHOUT_GENERATION = dataclasses.replace(
    PERIODS, required=("period",), across=Across("period", months_across)
)

"""Totals, statistics and footnotes are skipped by name, and real rows that resemble them stay."""

import numpy as np
import pytest
from market_files import (
    FILES,
    GENCOS,
    GENERATION,
    HOURS,
    SE,
    YEAR,
    S,
    assert_is_base,
    assert_notes,
    reader,
    with_column,
)

from gnejax.market import InputError

HEADER, ALFA, BETA, GAMA = GENCOS


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("players-subtotal", "'Total SE' in row 4, 'Total S' in row 6"),
        ("players-total", "'Total' in row 5"),
        ("periods-total", "'Total' in row 14"),
    ],
)
def test_files_with_totals(read, name, note):
    assert_is_base(read(**{name.split("-")[0]: FILES / f"{name}.csv"}), f"skipped.*{note}")


@pytest.mark.parametrize(
    "label",
    [
        "Subtotal {}",
        "TOTAL {}",
        "{} - Total",
        "Soma {}",
        "Sub-total",
        "Total",
        "{}",
        "",
        "Total do grupo {}",
    ],
)
@pytest.mark.parametrize("above", [False, True])
def test_subtotals(read, label, above):
    se, s = [label.format("Sudeste"), "SE", 800], [label.format("Sul"), "S", 200]
    rows = [se, ALFA, BETA, s, GAMA] if above else [ALFA, BETA, se, GAMA, s]
    market = read(players=[HEADER, *rows, ["Total geral", "", 1000]])
    first, second = (2, 5) if above else (4, 6)
    assert_is_base(market, rf"skipped totals.* {first}\b.* {second}\b.* 7\.")


@pytest.mark.parametrize(
    "row",
    [
        ["TOTAL", "SE", 1000],
        ["Total", "SE", 1001],
        ["Grand total", "S", 4321],
        ["Total MRE", "SE", 55000],
        ["SIN", "", 1000],
        ["", "Total", 1000],
        ["", "", 1000],
        ["Total das hidrelétricas", "-", 1000],
        ["Média", "", "333,3"],
        ["Máximo", "SE", 500],
        ["Fonte: CCEE", "", 2025],
        ["Source", "CCEE"],
        ["Fonte CCEE"],
        ["Atualizado em", "19/12/2025"],
        ["NORDESTE"],
        ["* Valores preliminares"],
        ["(1) Inclui Itaipu"],
        ["Valores em MW médios"],
        ["", "Nota 1: sem as cotas", "", "revisar"],
        ["-----", "--", "-----"],
        HEADER,
    ],
)
def test_a_last_row_that_is_no_genco(read, row):
    assert_is_base(read(players=[*GENCOS, row]), "skipped.* row 5")


@pytest.mark.parametrize("guarantee", [150, 200, 800, 1000])
@pytest.mark.parametrize(
    "name",
    ["Total Energia", "TotalEnergies", "Total Eren", "Soma S.A.", "Max Energia", "Fonte Nova"],
)
def test_real_gencos_stay_even_if_they_equal_a_sum(read, name, guarantee):
    rows = [*GENCOS, [name, "SE", guarantee], ["Total", "", 1000 + guarantee]]
    market = read(players=rows)
    assert market.players == ("Alfa", "Beta", "Gama", name)
    assert "'Total' in row 6." in "".join(market.notes)


@pytest.mark.parametrize("name", ["Total", "Max", "Total Sul"])
def test_a_genco_with_only_such_a_name_stays_with_a_warning(read, name):
    market = read(players=[*GENCOS, [name, "S", 120]])
    assert market.players[3] == name
    assert_notes(market, f"row 5.*'{name}' is taken as a genco")


def test_p1_and_p2_are_names(read):
    market = read(players=[HEADER, *([f"P{v}", "SE", 250] for v in range(1, 5))])
    assert (len(market.players), market.notes) == (4, ())
    market = read(scenarios(**{f"p{s}": 1 for s in range(97, 103)}))
    assert (len(market.scenarios), market.notes) == (6, ())


def test_gencos_may_be_called_after_their_submarkets(read):
    market = read(players=[HEADER, ["SE", "SE", 500], ["Sul", "S", 500]])
    assert (market.players, market.notes) == (("SE", "Sul"), ())


@pytest.mark.parametrize(
    "rows",
    [
        [["Companhia Hidro Elétrica do São Francisco"]],
        [["Total Energia", "", 150]],
        [[], ["Delta", "SE"]],
        [["", "SE", 150]],
    ],
)
def test_a_genco_with_an_empty_cell_is_not_a_footnote(read, rows):
    with pytest.raises(InputError, match=r"row \d, column .*the cell is empty"):
        read(players=[*GENCOS, *rows])


@pytest.mark.parametrize(
    "label", ["Total anual", "Média", "MÉDIA 2025", "Ano", "2025", "1º trimestre", "Sum", "Min", ""]
)
def test_summaries_among_months(read, label):
    rows = [*YEAR[:4], [label, 8760, 977, 157, 162], *YEAR[4:], [], ["Elaborado pela área"]]
    assert_is_base(read(rows), "skipped notes.* row 16", "skipped totals.* row 5")


def test_words_alone_among_months_are_a_note(read):
    assert_is_base(read([*YEAR, ["Dados CCEE e ONS"]]), "'Dados CCEE e ONS' in row 14")


def test_a_total_among_named_periods(read):
    market = read(FILES / "periods-named-total.csv")
    assert market.periods == ("umido", "seco")
    assert_notes(market, "'Total anual' in row 4")


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ([["úmido", 3624, 1080], ["seco", 5136, 900], ["Ano", 8760, "974,5"]], 2),
        ([["1º semestre", 4344, 1080], ["2º semestre", 4416, 900], ["Ano", 8760, 990]], 2),
        ([["wet", 3624, 1080], ["dry", 5136, 900], ["Average", "", 990]], 2),
        ([["pesada", 2920, 1100], ["média", 2920, 1000], ["leve", 2920, 900]], 3),
        ([["úmido", 2190, 1100], ["transição", 2190, 1000], ["seco", 4380, 800]], 3),
    ],
)
def test_named_periods_go_only_if_they_sum_up_the_others(read, rows, kept):
    market = read([YEAR[0], *([*row, 100, 100] for row in rows)])
    assert market.periods == tuple(row[0] for row in rows[:kept])


def test_newave_statistics_among_scenarios(read):
    market = read(FILES / "periods-scenario-statistics.csv")
    assert market.scenarios == ("1", "2", "3")
    np.testing.assert_allclose(market.probabilities, 1 / 3)
    assert_notes(market, "'MEDIA' in rows 38 to 49, 'DPADRAO' in rows 50 to 61, 'MIN'.*'MAX'")


def scenarios(**factors):
    return [["cenario", *YEAR[0]]] + [
        [name, YEAR[t + 1][0], HOURS[t], GENERATION[t], round(f * SE[t], 2), round(f * S[t], 2)]
        for name, f in factors.items()
        for t in range(12)
    ]


@pytest.mark.parametrize(
    ("factors", "kept", "notes"),
    [
        ({"s1": 1, "s2": 2, "P5": 1, "P95": 2, "Média": 1.5}, 2, ["skipped"]),
        ({"seco": 2, "normal": 1, "úmido": 0.6, "Mean": 1.2}, 3, ["skipped"]),
        ({"dry": 2, "wet": 1, "Std": 0.5, "Max": 2}, 2, ["skipped"]),
        ({"seco": 1.5, "média": 1, "úmido": 0.5}, 3, ["kept 'média'"]),
        ({"P10": 0.5, "P50": 1, "P90": 2}, 3, []),
        ({"min": 0.5, "média": 1, "max": 2}, 3, []),
    ],
)
def test_scenarios_that_are_named_like_statistics(read, factors, kept, notes):
    market = read(scenarios(**factors))
    assert market.scenarios == tuple(factors)[:kept]
    assert_notes(market, *notes)


def test_a_probability_makes_a_scenario(read):
    rows = scenarios(s1=1, s2=2, max=3)
    for chances, count in (([0.5, 0.4, 0.1], 3), ([0.5, 0.5, ""], 2), ([0.5, 0.5, 1], 2)):
        market = read(with_column(rows, "probability", [c for c in chances for _ in range(12)]))
        assert market.probabilities.tolist() == pytest.approx(chances[:count])

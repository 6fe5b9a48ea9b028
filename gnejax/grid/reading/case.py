"""A MATPOWER case of version 2 as a `Case`. What the model leaves out is refused or noted."""

from pathlib import Path

import numpy as np

from gnejax.grid.case import Case, Generators, Lines
from gnejax.grid.reading.costs import read_blocks
from gnejax.grid.reading.fields import Field, read_fields
from gnejax.grid.reading.matrix import LARGEST, Matrix
from gnejax.tables.errors import InputError
from gnejax.tables.table import listing

MAX_BUSES = 20_000

_REQUIRED = ("baseMVA", "bus", "gen", "branch", "gencost")
_READ = (*_REQUIRED, "version", "dcline", "bus_name")
_LABELS = ("areas", "gentype", "genfuel", "gen_name", "branch_name")  # They change no result.
_ISOLATED = 4  # The type of a bus out of service
# Optional columns, numbered from 1 as in MATPOWER's manual
_ANGMIN, _ANGMAX, _RAMPS, _LOSSES = 12, 13, (17, 18, 19), (16, 17)


def read_case(path: Path, several_periods: bool) -> Case:
    """Raises `InputError`, naming the line, the table's row and the cause."""
    fields = read_fields(path)
    base = _base_power(path, fields)
    bus, gen, branch, gencost, dcline = (
        Matrix(path, name, fields.get(name, Field([])))
        for name in ("bus", "gen", "branch", "gencost", "dcline")
    )
    if not len(bus) or not len(gen):
        raise InputError(f"{path}: mpc.{'gen' if len(bus) else 'bus'} has no rows.")
    if len(bus) > MAX_BUSES:
        raise InputError(f"{path}: has {len(bus):,} buses, and the limit is {MAX_BUSES:,}.")
    if len(gencost) not in (len(gen), 2 * len(gen)):
        raise InputError(f"{path}: mpc.gencost has {len(gencost)} rows for {len(gen)} generators.")

    reader = _Reader(bus)
    generators, running = reader.generators(gen)
    parts = zip(reader.branches(branch, base), reader.dc_lines(dcline), strict=True)
    lines = Lines(*map(np.concatenate, parts))
    blocks = read_blocks(gencost, generators, running)
    load, shunt = bus.column("Pd", reader.in_service), bus.column("Gs", reader.in_service)

    notes = reader.notes
    reactive = np.arange(len(gencost)) >= len(gen)
    notes += gencost.note(reactive, "costs of reactive power are ignored.")
    commits = np.nan_to_num(gencost.values[: len(gen), 1:3]).any(axis=1) & running
    notes += gencost.note(commits, "startup and shutdown costs are ignored: units stay on.")
    if several_periods:
        ramps = np.any([gen.optional(column) for column in _RAMPS], axis=0) & running
        notes += gen.note(ramps, "the case's ramp rates are ignored. Give ramps with --units.")
    unknown = [name for name, field in fields.items() if name not in _READ + _LABELS and field.rows]
    if unknown:
        names = listing((f"mpc.{name}" for name in unknown), most=len(unknown))
        notes.append(f"{path}: ignored, as the model has no place for them: {names}.")
    labels = [cell for row in fields.get("bus_name", Field([])).rows for cell in row]
    if labels and len(labels) != len(bus):
        notes.append(f"{path}: ignored mpc.bus_name: {len(labels)} names for {len(bus)} buses.")
    return Case(
        source=str(path),
        buses=reader.numbers,
        bus_names=tuple(map(_name, labels)) if len(labels) == len(bus) else ("",) * len(bus),
        load=np.maximum(load, 0),
        fixed_load=shunt + np.minimum(load, 0),
        generators=generators,
        blocks=blocks,
        lines=lines,
        notes=tuple(notes),
    )


def _base_power(path: Path, fields: dict[str, Field]) -> float:
    """baseMVA, once the file is known to be a whole case of the right version."""
    if missing := [f"mpc.{name}" for name in _REQUIRED if name not in fields]:
        hint = "Is it truncated?" if fields else "It is empty, or not a MATPOWER case."
        raise InputError(f"{path}: lacks {', '.join(missing)}. {hint}")
    version = [cell for row in fields.get("version", Field([["2"]])).rows for cell in row]
    if len(version) != 1 or str(version[0]) not in ("2", "2.0"):
        raise InputError(f"{path}: mpc.version is {listing(map(str, version))}, but must be '2'.")
    match fields["baseMVA"].rows:
        case [[int() | float() as base]] if 0 < base < LARGEST:
            return float(base)
    raise InputError(f"{path}: mpc.baseMVA must be one positive number.")


def _name(cell: object) -> str:
    """On one line, and with nothing that a terminal would obey."""
    text = f"{cell:.15g}" if isinstance(cell, int | float) else cell
    letters = text if isinstance(text, str) else ""  # An empty cell of a .mat file is an array.
    return " ".join("".join(c if c.isprintable() else " " for c in letters).split())


class _Reader:
    """The buses, and what is connected to them."""

    def __init__(self, bus: Matrix) -> None:
        numbers, kind = bus.column("bus_i"), bus.column("type")
        bus.require((numbers >= 0) & (numbers % 1 == 0), "bus_i", "is not a whole number.")
        bus.require(np.isin(kind, (1, 2, 3, _ISOLATED)), "type", "is not 1, 2, 3 or 4.")
        self.numbers, self.in_service = numbers.astype(np.int64), kind != _ISOLATED
        self._row: dict[float, int] = {}
        for row, number in enumerate(numbers):
            if self._row.setdefault(number, row) != row:
                raise bus.error(row, f"bus {number:.0f} repeats row {self._row[number] + 1}.")
        self.notes = bus.note(~self.in_service, "isolated (type 4), so left out with any load.")

    def generators(self, gen: Matrix) -> tuple[Generators, np.ndarray]:
        """The units, and which are in service."""
        (bus,), on = self._connect(gen, "bus")
        lower, upper = gen.column("Pmin", on), gen.column("Pmax", on)
        gen.require(lower <= upper, "Pmin", "exceeds Pmax.")
        return Generators(bus, lower, upper), on

    def branches(self, branch: Matrix, base: float) -> Lines:
        (start, end), on = self._connect(branch, "fbus", "tbus")
        rating, tap = branch.column("rateA", on, limit=True), branch.column("ratio", on)
        branch.require(rating >= 0, "rateA", "is negative.")
        branch.require(tap >= 0, "ratio", "is negative.")
        x = branch.column("x", on)
        branch.require(~on | (x != 0), "x", "leaves the flow undefined. Give a small reactance.")
        rating = np.where(rating > 0, rating, np.inf)
        least, most = branch.optional(_ANGMIN), branch.optional(_ANGMAX)
        return Lines(
            start=start,
            end=end,
            in_service=on,
            is_dc=np.zeros_like(on),
            lower=-rating,
            upper=rating,
            reactance=x * np.where(tap == 0, 1, tap) / base,
            shift=np.radians(branch.column("angle", on)),
            least_angle=np.radians(np.where((least == 0) | (least <= -360), -np.inf, least)),
            most_angle=np.radians(np.where((most == 0) | (most >= 360), np.inf, most)),
        )

    def dc_lines(self, dcline: Matrix) -> Lines:
        (start, end), on = self._connect(dcline, "fbus", "tbus")
        lower, upper = (dcline.column(name, on, limit=True) for name in ("Pmin", "Pmax"))
        dcline.require((lower <= upper) & (lower < np.inf), "Pmin", "exceeds Pmax.")
        dcline.require(upper > -np.inf, "Pmax", "is too large.")
        lossy = np.any([dcline.optional(column) for column in _LOSSES], axis=0) & on
        self.notes += dcline.note(on, "the operator sets the flow, between Pmin and Pmax.")
        self.notes += dcline.note(lossy, "the losses are ignored.")
        zero, free = np.zeros(len(on)), np.full(len(on), np.inf)
        return Lines(start, end, on, np.ones_like(on), lower, upper, zero, zero, -free, free)

    def _connect(self, table: Matrix, *headings: str) -> tuple[list[np.ndarray], np.ndarray]:
        """The bus rows that these columns name, and which of the table's rows are in service."""
        ends = []
        for heading in headings:
            ends.append(np.array([self._row.get(n, -1) for n in table.column(heading)], int))
            table.require(ends[-1] >= 0, heading, "is not in mpc.bus.")
        on, reached = table.column("status") > 0, self.in_service[np.array(ends)].all(axis=0)
        if len(ends) == 2:
            table.require(~on | (ends[0] != ends[1]), "tbus", "is also its fbus.")
        self.notes += table.note(on & ~reached, "left out, being at an isolated bus.")
        return ends, on & reached

"""An operation with one form for NumPy, one for XLA on a CPU, and one for accelerators.

A loop over tiny tiles suits XLA and is hopeless in Python, where a library does the same work. So
such an operation is one primitive in a jaxpr, and the form is chosen when the jaxpr runs. The forms
for XLA are traced only if it is compiled.

A routine has no derivative. Its results may differ in meaning between the forms, as factors do, if
they go only to routines in the same program.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from gnejax.execution.jaxprs import equations_in, spec_of
from gnejax.execution.promotion import with_usual_promotion


class Routine(abc.ABC):
    """Each form takes arrays, and returns a sequence of them."""

    overhead = 1e-4
    """The seconds that compiling would save on a call."""

    equations = 200
    """About how many its form for XLA has."""

    preparation = 0.0
    """The seconds that the caller must wait, once, for that form's tables."""

    broadcasts = False
    """Whether its NumPy form takes operands with batch axes in front."""

    def __call__(self, *operands: Any) -> Sequence[Any]:
        return routine_p.bind(*operands, routine=self)

    @abc.abstractmethod
    def results(self, *operands: jax.ShapeDtypeStruct) -> Sequence[Any]:
        """Their shapes and types."""

    @abc.abstractmethod
    def on_numpy(self, *operands: Any) -> Sequence[Any]: ...

    @abc.abstractmethod
    def on_cpu(self, *operands: Any) -> Sequence[Any]: ...

    def on_accelerator(self, *operands: Any) -> Sequence[Any]:
        return self.on_cpu(*operands)

    def on_any_device(self, *operands: Any) -> Sequence[Any]:
        """In JAX's own primitives alone."""
        return jax.lax.platform_dependent(*operands, cpu=self.on_cpu, default=self.on_accelerator)


class _Stack(np.ndarray):
    """A routine's results for many lanes. The next routine gets each as it was returned."""

    lanes: list[Any] | None = None  # A view or a copy has none.

    @classmethod
    def of(cls, lanes: list[Any], spec: jax.ShapeDtypeStruct) -> np.ndarray:
        whole = np.array(lanes, spec.dtype).reshape(spec.shape)
        if all(type(lane) is np.ndarray or np.isscalar(lane) for lane in lanes):
            return whole
        stack = whole.view(cls)
        stack.lanes = lanes
        return stack


@dataclasses.dataclass(frozen=True)
class _Mapped(Routine):
    """A routine under `vmap`. `axes` has 0 for each operand with a batch axis, or else None."""

    lane: Routine
    axes: tuple[int | None, ...]
    count: int

    @property
    def overhead(self) -> float:  # type: ignore[override]
        return self.lane.overhead * (1 if self.lane.broadcasts else self.count)

    @property
    def equations(self) -> int:  # type: ignore[override]
        return self.lane.equations

    @property
    def preparation(self) -> float:  # type: ignore[override]
        return self.lane.preparation

    def results(self, *operands: jax.ShapeDtypeStruct) -> Sequence[Any]:
        each = [
            spec if axis is None else jax.ShapeDtypeStruct(spec.shape[1:], spec.dtype)
            for spec, axis in zip(operands, self.axes, strict=True)
        ]
        results = self.lane.results(*each)
        return [jax.ShapeDtypeStruct((self.count, *spec.shape), spec.dtype) for spec in results]

    def on_numpy(self, *operands: Any) -> Sequence[Any]:
        if self.lane.broadcasts:
            return self.lane.on_numpy(*operands)
        specs = self.results(*map(spec_of, operands))
        columns = [
            [a] * self.count if axis is None else getattr(a, "lanes", None) or a
            for a, axis in zip(operands, self.axes, strict=True)
        ]
        lanes = [self.lane.on_numpy(*own) for own in zip(*columns, strict=True)]
        return [_Stack.of([lane[i] for lane in lanes], spec) for i, spec in enumerate(specs)]

    def on_cpu(self, *operands: Any) -> Sequence[Any]:
        return jax.vmap(self.lane.on_cpu, self.axes)(*operands)

    def on_accelerator(self, *operands: Any) -> Sequence[Any]:
        return jax.vmap(self.lane.on_accelerator, self.axes)(*operands)


routine_p = core.Primitive("gnejax_routine")
routine_p.multiple_results = True


def routines_in(jaxpr: Any) -> set[Routine]:
    """Those that it calls, at any depth."""
    return {each.params["routine"] for each in equations_in(jaxpr) if each.primitive is routine_p}


@routine_p.def_impl
def _run_alone(*operands: Any, routine: Routine) -> Sequence[Any]:
    """Outside any program, as under `jax.disable_jit`."""
    with np.errstate(all="ignore"):
        return jax.device_put(list(routine.on_numpy(*map(np.asarray, operands))))


@routine_p.def_abstract_eval
def _types(*operands: Any, routine: Routine) -> Sequence[Any]:
    results = routine.results(*map(spec_of, operands))
    return [jax.core.ShapedArray(spec.shape, spec.dtype) for spec in results]


def _map(operands: Any, axes: Any, *, routine: Routine) -> tuple[Sequence[Any], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    count = next(a.shape[axis] for a, axis in pairs if axis is not None)
    moved = [a if axis is None else batching.bdim_at_front(a, axis, count) for a, axis in pairs]
    leading = tuple(None if axis is None else 0 for axis in axes)
    results = _Mapped(routine, leading, count)(*moved)
    return results, [0] * len(results)


def _lower(form: str, context: Any, *operands: Any, routine: Routine) -> Any:
    function = with_usual_promotion(getattr(routine, form))
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


batching.primitive_batchers[routine_p] = _map
mlir.register_lowering(routine_p, functools.partial(_lower, "on_accelerator"))
mlir.register_lowering(routine_p, functools.partial(_lower, "on_cpu"), platform="cpu")

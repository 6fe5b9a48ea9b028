"""What this installation computes with: versions, devices, precision and the kernel path."""

import collections
import platform
from importlib import metadata

import jax

from gnejax import memory
from gnejax.drivers.many import cores
from gnejax.execution import kernels
from gnejax.model.arrays import float_type

_PACKAGES = ("gnejax", "jax", "jaxlib", "numpy", "scipy", "optax", "cvxpy", "distributed")


def diagnose() -> dict[str, str]:
    """One line of text for each topic, under the JAX settings in force."""
    support = kernels.support()
    return {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{package: _version(package) for package in _PACKAGES},
        "devices": _devices(),
        "host": f"{cores()} cores, {memory.available_bytes() / 1e9:,.1f} GB free",
        "precision": _precision(),
        "CPU kernels": f"not active: {support.obstacle}" if support.obstacle else "active",
        "XLA options left out": ", ".join(sorted(support.unknown_options)) or "none",
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> str:
    try:
        kinds = collections.Counter(device.device_kind for device in jax.local_devices())
    except RuntimeError as error:
        return f"none: {error}"
    return ", ".join(f"{count} x {kind}" for kind, count in kinds.items())


def _precision() -> str:
    products = jax.config.values["jax_default_matmul_precision"] or "default"
    advice = "" if float_type() == "float64" else " (JAX_ENABLE_X64=1 gives float64)"
    return f"{float_type()}{advice}, {products} matrix products"

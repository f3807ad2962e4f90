"""The table of kernels. Each is one file, behind the ``Kernel`` interface."""

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.core.plugins import Table
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.kernels.base import Kernel
from kqjax.rkhs.kernels.gaussian import Gaussian
from kqjax.rkhs.kernels.matern import Matern

KERNELS = Table(Kernel, {"gaussian": Gaussian, "matern": Matern})


def check_product(kind: type[Kernel], name: str, size: int, actions: Domain) -> None:
    """Of a user's kernel, on observations of this ``size``: what the search and KOMP rely on."""
    x = np.random.default_rng(0).uniform(-1, 1, (8, size + actions.width)).astype("f")
    with jax.ensure_compile_time_eval():
        kernel = kind.make(jnp.ones(x.shape[1]), actions)
        gram = np.asarray(kernel(x, x.T))  # type: ignore[arg-type]
        product = kernel.leading(x[:, :size], x.T) * kernel.trailing(x[:, size:], x.T)  # type: ignore[arg-type]
        diagonal = kernel.diagonal(x)  # type: ignore[arg-type]
    if gram.shape != (8, 8) or not np.allclose(gram, product, atol=1e-4):
        raise InputError(
            f"the kernel {name} is no product of a factor for the observation and one for the "
            "action, which the search for the best action needs. Define __call__ as that product"
        )
    if not np.allclose(gram.diagonal(), diagonal, atol=1e-4):
        raise InputError(f"the kernel {name} must be 1 where x is a center, or define diagonal")

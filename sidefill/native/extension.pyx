# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True, cpow=True
# cython: infer_types=True, auto_pickle=False, binding=False
"""The Cython modules as one compilation unit, each after those that it imports.

They share one namespace, so calls between them are inlined and need no .pxd files. Their imports
of each other are under `if not cython.compiled`, for the reader and for mypy.
"""

include "rng.py"
include "linalg.py"
include "eigen.py"
include "overrelaxation.py"
include "truncated_normal.py"

include "latent/covariance.py"
include "latent/basis.py"
include "latent/factor_prior.py"
include "latent/signal.py"
include "latent/factors.py"
include "latent/noise.py"
include "latent/augmentation.py"
include "latent/surface.py"
include "latent/terms.py"
include "latent/chain.py"

include "mixture/rows.py"
include "mixture/wishart.py"
include "mixture/gaussians.py"
include "mixture/dirichlet.py"
include "mixture/categories.py"
include "mixture/chain.py"

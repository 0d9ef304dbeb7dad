import jax
import matplotlib
from hypothesis import HealthCheck, settings

import qcjax  # noqa: F401  (turns on float64)

# Silent float32 and accidental broadcasting are failures.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

"""The only source of numbers for queries. A query takes three steps:

1. Select `Entities` for the rows and the columns: fitted ones or coefficients from `Predictive`,
   or new ones from `Covariates`, optionally conditioned on observations.
2. `Predictive` multiplies their factor draws, one tile at a time, into a `CellDistribution`.
3. That adds the noise and applies the family. `Summarizer` collects the resulting `Summary`,
   or takes it from the cumulants of the signal where `approximation` shows that those suffice.
"""

from sidefill.core.posterior.entities import Entities
from sidefill.core.predictive.cells import Summary, summarize_draws
from sidefill.core.predictive.covariates import Covariates
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.predictive.summary import Summarizer

__all__ = ["Covariates", "Entities", "Predictive", "Summarizer", "Summary", "summarize_draws"]

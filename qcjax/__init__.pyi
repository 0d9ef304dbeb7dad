from . import curves as curves
from .analysis.regimes import Fate as Fate
from .analysis.regimes import Regime as Regime
from .analysis.regimes import classify as classify
from .core.errors import InputError as InputError
from .core.status import Status as Status
from .models.alleles import QueenControl as QueenControl
from .models.alleles import WorkerPolicing as WorkerPolicing
from .models.alleles import WorkerResistance as WorkerResistance
from .models.alleles import WorkerSterility as WorkerSterility
from .models.base import Model as Model
from .models.base import Phenotype as Phenotype

__version__: str

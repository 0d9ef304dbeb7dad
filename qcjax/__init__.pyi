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
from .dynamics.field import vector_field as vector_field
from .dynamics.trajectory import Trajectory as Trajectory
from .dynamics.trajectory import simulate as simulate
from . import theory as theory
from .analysis.boundaries import Boundaries as Boundaries
from .analysis.boundaries import boundary as boundary
from .analysis.mixed import Equilibria as Equilibria
from .analysis.mixed import equilibria as equilibria
from .analysis.outcomes import Ending as Ending
from .analysis.outcomes import Outcome as Outcome
from .analysis.outcomes import critical_start as critical_start
from .analysis.outcomes import outcome as outcome
from .analysis.thresholds import Threshold as Threshold
from .analysis.thresholds import threshold as threshold

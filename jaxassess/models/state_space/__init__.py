"""The state-space model, and the base classes of its replaceable parts."""

from jaxassess.models.state_space.errors import Errors
from jaxassess.models.state_space.fishing import Fishing
from jaxassess.models.state_space.process import Survival
from jaxassess.models.state_space.recruitment import Recruitment

__all__ = ["Errors", "Fishing", "Recruitment", "Survival"]

"""A traced program as a list of NumPy calls, so that a first fit need not wait for the compiler.

XLA spends a hundredth of a second on each small loop, and a Laplace gradient has hundreds.
"""

from jaxassess.engine.tape.record import Piece, can_record, record
from jaxassess.engine.tape.replay import Tape

__all__ = ["Piece", "Tape", "can_record", "record"]

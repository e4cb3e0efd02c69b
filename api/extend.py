"""What a new transcription needs. docs/architecture.md has a whole example.

A transcription is a `Method`, which holds its settings and refines a `Mesh`, and a `Transcript`,
which builds the NLP on one mesh with an `Assembly` and reads the solver's vectors into a `Rollout`.
"""

from .formulations.instance import Instance
from .formulations.model import Model
from .simulation.piecewise import Piecewise
from .simulation.rollout import Rollout
from .simulation.trajectory import Trajectory
from .support.arrays import spread
from .transcriptions.mesh import Mesh, Shortfall
from .transcriptions.method import Method, Transcript
from .transcriptions.nlp.assembly import Assembly
from .transcriptions.nlp.elements import Nodes
from .transcriptions.nlp.program import Program

__all__ = [
    "Assembly",
    "Instance",
    "Mesh",
    "Method",
    "Model",
    "Nodes",
    "Piecewise",
    "Program",
    "Rollout",
    "Shortfall",
    "Trajectory",
    "Transcript",
    "spread",
]

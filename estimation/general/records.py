"""The inputs and the results of the task `graph`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from estimation.geodesy import Origin
from estimation.graph import Solution
from estimation.graph.estimates import Estimate
from factors.core.geometry import Array, Indices
from factors.core.kinds import Kind
from factors.navigation.inertial import imu

POSES, LANDMARKS = "pose", "landmark"


@dataclass(frozen=True)
class Vertices:
    """Their `ids` rise. `values` is None in a file without vertices; `fixed` are places among the ids."""

    kind: Kind
    ids: Indices
    values: Array | None
    fixed: Indices


@dataclass(frozen=True)
class FileEdges:
    """The lines of one form in a file. `first` and `second` are places among the vertices' ids.

    `form` is `between`, `sighting`, `bearing-range`, `bearing`, `pose-prior`, `position-prior` or `landmark-prior`.
    `root` is the square root of the information, in GTSAM's order. `mount` is each sensor's pose on its body.
    """

    form: str
    lines: Indices
    first: Indices
    second: Indices
    measured: Array
    root: Array
    mount: Array | None = None


@dataclass(frozen=True)
class GraphFile:
    file: str
    poses: Vertices
    landmarks: Vertices
    edges: Sequence[FileEdges]


@dataclass
class GraphData:
    """The user's tables come with the recipe. They may settle the `origin`."""

    file: GraphFile | None
    origin: Origin | None = None


@dataclass(frozen=True)
class GaussianMixture:
    """In units of the sigmas that the family was given. `means` and `sigmas` are (components, rows of the residual)."""

    shares: Array
    means: Array
    sigmas: Array


@dataclass(frozen=True)
class SolvedGraph:
    solution: Solution
    gauge: str | None  # says what was held because no factor fixes it
    noise: dict[str, GaussianMixture]


@dataclass(frozen=True)
class GraphEstimate:
    """`variables` is the answer: online, each as known at its own time, with the final estimates in `smoothed`."""

    variables: Mapping[str, Estimate]
    solution: Solution | None
    gauge: str | None = None
    noise: Mapping[str, GaussianMixture] = field(default_factory=dict)
    smoothed: Mapping[str, Estimate] = field(default_factory=dict)

    @property
    def levelled(self) -> bool:
        """Whether an IMU has tied the z axis to gravity."""
        return self.solution is not None and any(batch.term.family is imu for batch in self.solution.problem.batches)

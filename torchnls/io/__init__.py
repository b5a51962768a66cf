"""Read and write the usual files of pose graphs and bundle adjustment."""

from .bal import Bundle, read_bal
from .g2o import read_g2o, write_g2o
from .pose_graph import PoseGraph

__all__ = ["Bundle", "PoseGraph", "read_bal", "read_g2o", "write_g2o"]

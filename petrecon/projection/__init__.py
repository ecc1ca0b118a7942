"""Line integrals through images, and their exact adjoint."""

from petrecon.projection.projector import Projector, project

__all__ = ["Projector", "project"]

from .projector import Projector, project

__all__ = ["Projector", "project"]

"""The models that an agent can learn with, behind `interface.ArmModel`."""

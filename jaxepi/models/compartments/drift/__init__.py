"""Parameters that wander: the state-space `model` of any compartment model, and its `tracking` of places."""

"""The canonical equation, and evolutionary branching."""

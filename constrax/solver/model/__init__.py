"""The problem as the methods and the verdict see it, and what passes between those."""

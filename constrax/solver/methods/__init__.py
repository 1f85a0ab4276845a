"""The numerical methods. Each is `solve(problem, start, limits) -> Outcome`."""

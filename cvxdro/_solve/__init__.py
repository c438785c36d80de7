"""The methods that ``prob.solve(method=...)`` gains."""

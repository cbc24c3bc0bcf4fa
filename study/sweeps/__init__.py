"""Many runs over a grid of cases, options and factors."""

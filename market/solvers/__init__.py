"""Linear and mixed-integer programs, and how OR-Tools solves them."""

"""What a fit says as it goes: its scalars, its figures, and Lightning's remarks."""

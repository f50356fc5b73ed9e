"""Which cases an input holds, and how they pair with a truth's."""

"""Which cases an archive holds, and how they pair with a truth's."""

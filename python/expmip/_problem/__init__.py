"""From the user's arguments to one checked and frozen problem."""

"""Where the cells of each variable lie."""

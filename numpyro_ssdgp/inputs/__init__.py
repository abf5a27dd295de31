"""Where users' arrays, dates and sizes enter, and are checked."""

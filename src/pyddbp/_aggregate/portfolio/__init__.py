"""Tables of events, policies and loans: one entry picked from a list, or all of them added, worked out as arrays."""

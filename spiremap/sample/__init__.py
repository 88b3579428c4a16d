"""The one fit, for any sky model: its mode, one kernel per conditional, and the chains."""

"""Event tables: many independent compound Poisson terms, which add up to one."""

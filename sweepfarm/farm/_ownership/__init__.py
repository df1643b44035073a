"""Which run owns a store, and whether it is alive."""

"""Running agents on many scenarios and seeds, on this machine or on a cluster."""

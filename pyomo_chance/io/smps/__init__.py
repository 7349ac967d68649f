"""Reading the core, time and stoch files of an SMPS instance."""

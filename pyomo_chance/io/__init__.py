"""Users' files: tables of scenarios, SMPS instances, solution files, and pickles of earlier releases."""

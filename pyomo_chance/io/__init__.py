"""Reading what users have stored: scenario tables, SMPS instances and pickles of earlier releases."""

"""`SEMModule`, its parameters and its stored state. Stored pickles name `sem`, so it must stay."""

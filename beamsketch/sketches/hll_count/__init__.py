"""How many different values, in the form of the HLL_COUNT functions of BigQuery?"""

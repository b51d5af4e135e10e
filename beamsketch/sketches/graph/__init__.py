"""Which vertices of a graph are connected?"""

"""Reproductions of the results in the four papers that jaxbf implements.

`examples` recomputes each worked example, and `tables` runs each simulation table again. Both set jaxbf's figures
beside the published ones, and give the reason for a difference where it is known.
"""

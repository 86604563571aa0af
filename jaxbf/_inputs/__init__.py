"""The forms of data that only some tests take, each of which a model turns into groups or a summary in its `arranged`.

They are the `design` of a regression or a factorial analysis, `fits` of other libraries, `categorical` outcomes, and
`published` statistics. What comes of them then passes the same checks as all data, in `jaxbf._checks`.
"""

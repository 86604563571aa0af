"""The kinds of table. Each function takes a `Table`, gives its columns their roles, and returns the data.

It also returns a `guards.Use`, which says what it took, so that the same guards can check every kind. To add a kind,
write such a function, list it in `pipeline` and in `reading.OWN_FORMS`, and name it as the ``layout`` of the model's
``data_kind``.
"""

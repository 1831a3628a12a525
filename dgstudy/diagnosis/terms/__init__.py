"""Which term of a form is wrong, and how to repair it. It serves methods and scripts alike.

`splitting` takes a form apart, `fitting` finds the change to one term that removes a residual, and
`notation` writes a term as mathematics.
"""

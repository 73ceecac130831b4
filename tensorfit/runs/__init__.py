"""What every solve has around its method: scaling, the budget, the record and the verdict.

`_budget`, `_stalls` and `_reasons` know nothing of linear systems. Start reading at `_run`.
"""

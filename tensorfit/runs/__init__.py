"""What every solve has around its method: scaling, the budget, the record and the verdict."""

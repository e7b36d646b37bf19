"""The terms of the objective: data terms, regularisers and their default weights. None of them knows a back end."""

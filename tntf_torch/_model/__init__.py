"""The restoration model: data terms, regularisers and the noise estimate."""

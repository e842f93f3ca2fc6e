"""The linear rows: their forms, and what they alone prove."""

"""The paper's formulas, in plain forms."""

"""What a fit of noise alone may spend."""

from typing import NamedTuple


class Budget(NamedTuple):
    """What a fit may spend. `Rolling` fits often, and asks for less.

    Attributes:
        memory: the longest x0 of the fits to come, or 0 for a single fit. The shapes of a rule's
            arrays then depend on that alone, so that the next fit compiles nothing.
        scan_folds: the folds on which a scan is cross-fitted.
        prototypes: the cells of a scan that learn profiles of their own.
        predicts_power: whether the report is to say what the rule will detect.
    """

    memory: int = 0
    scan_folds: int = 8
    prototypes: int = 16
    predicts_power: bool = True

    @classmethod
    def for_refits(cls, memory: int) -> "Budget":
        """Half the work, and no figure that only a report would show."""
        return cls(memory, scan_folds=4, prototypes=8, predicts_power=False)


SINGLE_FIT = Budget()

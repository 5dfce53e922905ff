"""Arrays of text labels that refuse a misspelt one, which NumPy would find unequal to all of them."""

from typing import Any

import numpy as np

from abm_models.support.errors import ModelError, suggest


def check_labels(name: str, labels: np.ndarray, values: Any) -> None:
    """Refuse a value, or a list of them, that the text coordinate `name` cannot take."""
    for value in values if isinstance(values, list | tuple | set | frozenset) else [values]:
        if np.isscalar(value) and not (isinstance(value, str) and value in labels):
            shown = value.item() if isinstance(value, np.generic) else value
            raise ModelError(f"the model's code names the unknown {name} {shown!r}; {suggest(value, labels)}")


class TextLabels(np.ndarray):
    """One label for each agent. `==`, `!=` and `np.isin` check what it is compared with."""

    _coordinate: tuple[str, np.ndarray] | None = None  # an array made from this one is not checked

    @classmethod
    def of(cls, name: str, labels: np.ndarray, codes: np.ndarray) -> "TextLabels":
        """The labels at the positions `codes`."""
        result = labels[codes].view(cls)
        result._coordinate = name, labels
        return result

    def _compared_with(self, other: Any) -> np.ndarray:
        if self._coordinate is not None:
            check_labels(*self._coordinate, other)
        return np.asarray(self)

    def __eq__(self, other: Any) -> Any:
        return self._compared_with(other) == other

    def __ne__(self, other: Any) -> Any:
        return self._compared_with(other) != other

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.isin and len(arguments) > 1 and arguments[0] is self:
            # NumPy takes a set for one object, which equals no label.
            wanted = list(arguments[1]) if isinstance(arguments[1], set | frozenset) else arguments[1]
            return np.isin(self._compared_with(wanted), wanted, *arguments[2:], **options)
        return super().__array_function__(function, types, arguments, options)

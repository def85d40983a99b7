"""Send many changes to the page in one message.

Bokeh sends each property on its own, and the browser then draws half-updated plots in between.
"""

from bokeh.model import Model
from bokeh.models import ColumnDataSource, CustomJS

_APPLY = """
const {id, key, value} = cb_obj.data
for (const [i, each] of id.entries())
    cb_obj.document.get_model_by_id(each)?.setv({[key[i]]: value[i]}, {sync: false})
"""


class UpdateBatch:
    """A queue of property changes, which a script in the browser applies together.

    Use it only for properties that the server never reads, since it keeps their first values.
    """

    def __init__(self) -> None:
        self.carrier = ColumnDataSource({"id": [], "key": [], "value": []})
        self.carrier.js_on_change("data", CustomJS(code=_APPLY))
        self._waiting: dict[tuple[Model, str], object] = {}
        self._is_first = True

    def set(self, model: Model, **properties: object) -> None:
        """Queue new values for properties of a Bokeh model."""
        self._waiting |= {(model, key): value for key, value in properties.items()}

    def send(self) -> None:
        """Send the queued changes, and empty the queue."""
        waiting, self._waiting = self._waiting, {}
        if self._is_first:  # the page has not been sent yet, so set its initial values
            self._is_first = False
            for (model, key), value in waiting.items():
                setattr(model, key, value)
            return
        self.carrier.data = {
            "id": [model.id for model, _ in waiting],
            "key": [key for _, key in waiting],
            "value": list(waiting.values()),
        }

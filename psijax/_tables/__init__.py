"""Any file, frame or Python rows as named columns. It knows nothing of users, items or arms.

`formats` opens the input as a `RawTable`, below the header that `header` finds. `read_table`
loads that as a `Table`, whose columns `cells`, `ids`, `lists` and `times` parse.
"""

from psijax._tables.named_columns import TableLike, is_columns, read_table
from psijax._tables.names import find, fold, listed, shown
from psijax._tables.raw_table import NoRowsError
from psijax._tables.table import Table

__all__ = [
    "NoRowsError",
    "Table",
    "TableLike",
    "find",
    "fold",
    "is_columns",
    "listed",
    "read_table",
    "shown",
]
